"""Judge a move of each EV at once: what it would gain, if no other EV moved."""

import numpy as np
from scipy.sparse import csr_array

from valleyfill_core.arrays import Floats, Ints
from valleyfill_core.book import Shapes


class Moves:
    """The EVs of `rows`, each at one of two starts. Its move is to the other."""

    def __init__(self, shapes: Shapes, rows: Ints, one: Ints, other: Ints, slots: int) -> None:
        self.rows, self._one, self._other = rows, one, other
        lengths = shapes.lengths[rows]
        bounds = np.append(0, lengths.cumsum()).astype(np.int32)
        steps = np.arange(bounds[-1], dtype=np.int32) - bounds[:-1].repeat(lengths)

        def spread(by_row: Ints) -> Ints:
            return np.asarray(by_row.astype(np.int32).repeat(lengths) + steps)

        begins, shift = shapes.begins[rows], np.abs(other - one)
        watts = shapes.flat_w.take(spread(begins))
        apart_w = shapes.flat_w.take(spread(begins + shift), mode="clip")
        apart_w *= spread(shift - lengths) < 0
        np.subtract(watts, apart_w, out=apart_w)
        apart_w *= watts
        self._sizes = np.add.reduceat(apart_w, bounds[:-1])
        self._profiles = [
            csr_array((watts, spread(starts), bounds), (len(rows), slots))
            for starts in (one, other)
        ]

    def wanted(self, starts: Ints, some: Ints) -> Ints:
        """Where these moves go, given all EVs' starts."""
        return np.asarray(self._one[some] + self._other[some] - starts[self.rows[some]])

    def merits(self, starts: Ints, load_w: Floats, some: Ints | None = None) -> Floats:
        """For each move by Δ, its gain −(S·Δ + ½‖Δ‖²) over its size ½‖Δ‖², limit aside."""
        which = slice(None) if some is None else some
        at_one, at_other = ((p if some is None else p[some]) @ load_w for p in self._profiles)
        saved = (at_one - at_other) * np.where(starts[self.rows[which]] == self._one[which], 1, -1)
        return np.asarray((saved - self._sizes[which]) / self._sizes[which])
