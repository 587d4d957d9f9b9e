"""Accept moves one by one, each only if it lowers the cost given those before it.

The test is the EV's own: is the new start cheaper under the others' load? For a quadratic cost that
is the change in cost exactly. For any other it is an upper bound, by the curvature.
"""

import numpy as np

from valleyfill_core.arrays import Floats, Ints
from valleyfill_core.signal import NO_START, Signal, levelled
from valleyfill_core.transformer.book import Book
from valleyfill_core.transformer.moves import Moves

_SCREEN = 128
"""Most moves are spoilt by those before them, so more than this are first looked at as an array."""


class Guard:
    """The starts and the load in the course of one round."""

    def __init__(self, book: Book, signal: Signal) -> None:
        self.starts = book.starts.copy()
        self._shapes = book.shapes
        self._load_w = levelled(signal.load_w)
        self._headroom_w = None if signal.headroom_w is None else signal.headroom_w.copy()
        self._surcharge_w = signal.surcharge_w

    def between(self, rows: Ints, others: Ints) -> Moves:
        """The moves of these placed EVs between their present starts and other ones."""
        return Moves(self._shapes, rows, self.starts[rows], others[rows], len(self._load_w))

    def best_first(self, moves: Moves) -> None:
        """Try moves by their gain for their size, and in the given order at a tie.

        A move that gains little would often take the dip from one that gains much.
        """
        merits = moves.merits(self.starts, self._load_w)
        gaining = np.flatnonzero(merits > 0)
        self._screen(moves, gaining[np.argsort(-merits[gaining], kind="stable")])

    def place(self, rows: Ints, wanted: Ints) -> None:
        """Give EVs without a start the ones that they want, in this order, as the limit allows."""
        if self._headroom_w is not None:
            self.in_order(rows, wanted[rows])
        elif len(rows):
            starts = np.full(len(self.starts), NO_START)
            self.starts[rows] = starts[rows] = wanted[rows]
            self._load_w += self._shapes.load_w(starts, len(self._load_w))

    def in_order(self, rows: Ints, wanted: Ints) -> None:
        """Try these moves as they come. An EV without a start takes any that the limit allows."""
        shapes, load_w, headroom_w = self._shapes, self._load_w, self._headroom_w
        of_all = self.starts, shapes.begins, shapes.lengths, shapes.peaks_w
        columns = rows, wanted, *(column[rows] for column in of_all)
        table = zip(*(column.tolist() for column in columns), strict=True)
        for row, new, old, begin, length, peak_w in table:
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

    def _screen(self, moves: Moves, ranked: Ints) -> None:
        """The further down the ranks, the fewer are left, so the more are looked at together."""
        first = ranked[:_SCREEN]
        self.in_order(moves.rows[first], moves.wanted(self.starts, first))
        begin = _SCREEN
        while begin < len(ranked):
            some = ranked[begin : begin + max(_SCREEN, begin // 2)]
            self._screen(moves, some[moves.merits(self.starts, self._load_w, some) > 0])
            begin += len(some)

    def _price(self, slots: slice, shape: Floats, peak_w: float) -> float:
        price = float(self._load_w[slots].dot(shape))
        if self._headroom_w is None or self._headroom_w[slots].min() >= peak_w:
            return price
        if self._surcharge_w is None:
            return np.inf
        excess_w = (peak_w - self._headroom_w[slots]).clip(0, peak_w)
        return price + float(self._surcharge_w[slots].dot(excess_w))
