"""Accept moves one by one, each only if it lowers the cost given those before it.

The test is the EV's own: is the new start cheaper under the others' load? For a quadratic cost that
is the change in cost exactly. For any other it is an upper bound, by the curvature.
"""

import numpy as np

from valleyfill_core.arrays import Floats, Ints
from valleyfill_core.book import Book
from valleyfill_core.signal import Signal

_SCREEN = 128
"""Most moves are spoilt by those before them, so this many are first looked at as an array."""
_RANKED_AT_ONCE = 20_000


class Guard:
    """The starts and the load in the course of one round."""

    def __init__(self, book: Book, signal: Signal) -> None:
        self.starts = book.starts.copy()
        self._shapes = book.shapes
        self._load_w = signal.load_w - signal.load_w.min()
        self._headroom_w = None if signal.headroom_w is None else signal.headroom_w.copy()
        self._surcharge_w = signal.surcharge_w

    def best_first(self, rows: Ints, wanted: Ints) -> None:
        """Try moves of placed EVs by their gain for their size, and in the given order at a tie.

        A move that gains little would often take the dip from one that gains much.
        """
        pieces = np.array_split(rows, len(rows) // _RANKED_AT_ONCE + 1)
        merits = np.concatenate([self._merits(piece, wanted) for piece in pieces])
        rows = rows[np.argsort(-merits, kind="stable")[: np.count_nonzero(merits > 0)]]
        for begin in range(0, len(rows), _SCREEN):
            some = rows[begin : begin + _SCREEN]
            self.in_order(some[self._merits(some, wanted) > 0] if begin else some, wanted)

    def in_order(self, rows: Ints, wanted: Ints) -> None:
        """Try these moves as they come. An EV without a start takes any that the limit allows."""
        shapes, load_w, headroom_w = self._shapes, self._load_w, self._headroom_w
        columns = self.starts, wanted, shapes.begins, shapes.lengths, shapes.peaks_w
        table = zip(rows.tolist(), *(column[rows].tolist() for column in columns), strict=True)
        for row, old, new, begin, length, peak_w in table:
            shape = shapes.flat_w[begin : begin + length]
            here, there = slice(old, old + length), slice(new, new + length)
            old_price = np.inf
            if old >= 0:
                load_w[here] -= shape
                if headroom_w is not None:
                    headroom_w[here] += peak_w
                old_price = self._price(here, shape, peak_w)
            if self._price(there, shape, peak_w) < old_price:
                self.starts[row], here = new, there
            elif old < 0:
                continue
            load_w[here] += shape
            if headroom_w is not None:
                headroom_w[here] -= peak_w

    def _price(self, slots: slice, shape: Floats, peak_w: float) -> float:
        price = float(self._load_w[slots].dot(shape))
        if self._headroom_w is None or self._headroom_w[slots].min() >= peak_w:
            return price
        if self._surcharge_w is None:
            return np.inf
        excess_w = (peak_w - self._headroom_w[slots]).clip(0, peak_w)
        return price + float(self._surcharge_w[slots].dot(excess_w))

    def _merits(self, rows: Ints, wanted: Ints) -> Floats:
        """For each move by Δ, its gain −(S·Δ + ½‖Δ‖²) over its size ½‖Δ‖², limit aside."""
        shapes, lengths = self._shapes, self._shapes.lengths[rows]
        firsts = np.cumsum(lengths) - lengths
        steps = np.arange(lengths.sum()) - np.repeat(firsts, lengths)

        def spread(by_row: Ints) -> Ints:
            return np.asarray(np.repeat(by_row, lengths) + steps)

        old, new, begins = self.starts[rows], wanted[rows], shapes.begins[rows]
        watts, shift = shapes.flat_w[spread(begins)], np.abs(new - old)
        overlapped = shapes.flat_w.take(spread(begins + shift), mode="clip")
        overlapped[spread(shift - lengths) >= 0] = 0
        saved = watts * (self._load_w[spread(old)] - self._load_w[spread(new)])
        sizes = np.add.reduceat(watts * (watts - overlapped), firsts)
        return np.asarray((np.add.reduceat(saved, firsts) - sizes) / sizes)
