"""Accept moves one by one, each only if it lowers the cost given those before it.

The test is the EV's own: is the new plan cheaper under the others' load? For a quadratic cost that
is the change in cost exactly. For any other it is an upper bound, by the curvature.
"""

import numpy as np

from valleyfill_core.arrays import Floats, Ints
from valleyfill_core.signal import NO_START, levelled
from valleyfill_core.transformer import trim
from valleyfill_core.transformer.book import Book
from valleyfill_core.transformer.moves import Charge, Moves

_SCREEN = 128
"""Most moves are spoilt by those before them, so more than this are first looked at as an array."""


class Guard:
    """The load in the course of one round. Without a surcharge, the limits are firm."""

    def __init__(self, book: Book, load_w: Floats, surcharge_w: Floats | None) -> None:
        self._book, self._load_w, self._past = book, levelled(load_w), 1 - book.first_share
        self._headroom_w = None if (headroom_w := book.headroom_w()) is None else headroom_w.copy()
        self._surcharge_w = surcharge_w
        if surcharge_w is not None and self._past:
            self._surcharge_w = np.r_[surcharge_w[:1] * book.first_share, surcharge_w[1:]]

    def best_first(self, moves: Moves, amending: bool = False) -> None:
        """Try moves by their gain for their size, and in the given order at a tie.

        A move that gains little would often take the dip from one that gains much.
        """
        merits = moves.merits(self._load_w)
        gaining = np.flatnonzero(merits > 0)
        self._screen(moves, gaining[np.argsort(-merits[gaining], kind="stable")], amending)

    def place(self, moves: Moves) -> None:
        """Give EVs without a plan the ones that they want, in this order, as the limits allow."""
        if self._headroom_w is not None and self._surcharge_w is None:
            self.in_order(moves, np.arange(len(moves.rows)), amending=True)
            return
        moves.made[:] = 1
        plans, placed = moves.result(), np.zeros(len(self._book.starts), dtype=bool)
        placed[moves.rows] = True
        self._load_w += plans.means.load_w(
            np.where(placed, plans.starts, NO_START), len(self._load_w)
        )
        if self._headroom_w is not None:
            self._headroom_w -= self._book.taken_w(placed, plans)

    def in_order(self, moves: Moves, some: Ints, amending: bool) -> None:
        """Try these moves as they come. An EV without a plan takes any that the limits allow.

        When `amending`, a profile is first fitted to what the moves before it have left.
        """
        book = self._book
        for move, row, old, new in moves.charges(some):
            weights = book.limits.weights[book.places[row]] if book.limits else None
            old_price, wanted_w = np.inf, new.mean_w
            if old.slots.start >= 0:
                self._add(old, weights, -1)
                old_price = self._price(old, weights) - moves.friction[move]
            if amending and self._headroom_w is not None and book.throttled[row]:
                new = trim.amended(
                    book, row, old, new, self._headroom_w, self._surcharge_w is None, moves.own(row)
                )
            if self._price(new, weights) < old_price:
                moves.made[move] ^= 1
                self._add(new, weights, 1)
                if new.mean_w is not wanted_w:
                    moves.amend(move, new.mean_w)
            elif old.slots.start >= 0:
                self._add(old, weights, 1)

    def _screen(self, moves: Moves, ranked: Ints, amending: bool) -> None:
        """The further down the ranks, the fewer are left, so the more are looked at together."""
        if self._headroom_w is not None:
            self.in_order(moves, ranked[:_SCREEN], amending)
        elif len(ranked):
            moves.make_gaining(ranked[:_SCREEN], self._load_w)
        begin = _SCREEN
        while begin < len(ranked):
            some = ranked[begin : begin + max(_SCREEN, begin // 2)]
            self._screen(moves, some[moves.merits(self._load_w, some) > 0], amending)
            begin += len(some)

    def _add(self, charge: Charge, weights: Floats | None, sign: int) -> None:
        load_w = self._load_w[charge.slots]
        (np.add if sign > 0 else np.subtract)(load_w, charge.mean_w, out=load_w)
        if self._headroom_w is not None and weights is not None:
            self._headroom_w[charge.slots] -= charge.drawn_w[:, None] * (sign * weights)

    def _price(self, charge: Charge, weights: Floats | None) -> float:
        slots, mean_w, drawn_w, extra = charge
        price = float(self._load_w[slots].dot(mean_w)) + extra
        if self._past and slots.start == 0:
            price -= self._past * self._load_w[0] * mean_w[0]
        if self._headroom_w is None or weights is None:
            return price
        taken_w = drawn_w[:, None] * weights
        excess_w = np.minimum(taken_w - self._headroom_w[slots], taken_w)
        if excess_w.max() <= 0:
            return price
        if self._surcharge_w is None:
            return np.inf
        return price + float(np.vdot(self._surcharge_w[slots], np.maximum(excess_w, 0)))
