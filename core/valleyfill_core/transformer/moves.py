"""Judge a move of each EV at once: what it would gain, if no other EV moved."""

import numpy as np
from scipy.sparse import csr_array

from valleyfill_core.arrays import Floats, Ints
from valleyfill_core.shape import Shapes


class Moves:
    """The EVs of `rows`, each at one of two starts. Its move is to the other."""

    def __init__(self, shapes: Shapes, rows: Ints, one: Ints, other: Ints, slots: int) -> None:
        self.rows, self._one, self._other = rows, one, other
        lengths = shapes.lengths[rows]
        bounds = np.append(0, lengths.cumsum()).astype(np.int32)
        steps = np.arange(bounds[-1], dtype=np.int32) - bounds[:-1].repeat(lengths)
        watts = shapes.flat_w.take(shapes.begins[rows].repeat(lengths) + steps)

        def profiles(starts: Ints) -> csr_array:
            covered = starts.astype(np.int32).repeat(lengths) + steps
            return csr_array((watts, covered, bounds), (len(rows), slots))

        # A row for each move's Δ. Most moves are short, and change only the slots at the two ends.
        self._changes_w = changes_w = profiles(other) - profiles(one)
        self._sizes = np.add.reduceat(changes_w.data**2, changes_w.indptr[:-1]) / 2

    def wanted(self, starts: Ints, some: Ints) -> Ints:
        """Where these moves go, given all EVs' starts."""
        return np.asarray(self._one[some] + self._other[some] - starts[self.rows[some]])

    def merits(self, starts: Ints, load_w: Floats, some: Ints | None = None) -> Floats:
        """For each move by Δ, its gain −(S·Δ + ½‖Δ‖²) over its size ½‖Δ‖², limit aside."""
        which = slice(None) if some is None else some
        added = (self._changes_w if some is None else self._changes_w[some]) @ load_w
        saved = np.where(starts[self.rows[which]] == self._one[which], -added, added)
        return np.asarray((saved - self._sizes[which]) / self._sizes[which])
