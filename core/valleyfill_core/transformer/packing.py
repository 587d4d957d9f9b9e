"""The surcharge where all EVs are the paper's: a search for room for as many of them as can be.

A slot's price grows for as long as it stays overloaded, so the overload is pushed around until it
finds room. While that does not help, EVs are left out. Once it has, they try again. The search has
a set number of rounds, and ends with the plans that left out the fewest.
"""

import math

import numpy as np

from valleyfill_core.arrays import Bools, Floats, Ints
from valleyfill_core.limits import Limits
from valleyfill_core.signal import NO_ROOM, NO_START
from valleyfill_core.transformer.book import Book
from valleyfill_core.transformer.known import KnownStarts
from valleyfill_core.transformer.surcharge import Surcharge

GROWTH, RANGE = 3.0, 1e9
COOLING, FULL = 0.9, 0.2
"""A slot's heat is how often it was overloaded of late. Being full counts this much of that."""
LEAVING, RETURNING = 3, 20
"""One in so many goes of those that would have to, as their room may do for the rest. One in so
many returns of those that are out."""
LEAST_STALL, MOST_STALL = 2, 8
"""Rounds without a new lowest overload, before some EVs go."""


class Packing(Surcharge):
    def __init__(
        self, book: Book, limits: Limits, granted: Bools, random: np.random.Generator, rounds: int
    ) -> None:
        super().__init__(book, limits, granted, random)
        self._most_rounds, self._rounds = rounds, 0
        self._known, self._heat = KnownStarts(book, random), np.zeros(limits.room_w.shape)
        self._usual_w = (
            book.shapes.peaks_w.sum() / max(1, len(granted)) * limits.weights.max(axis=0)
        )
        self._hopeless = np.zeros(len(granted), dtype=bool)
        self._lowest_overload_w, self._stalled = math.inf, 0
        self._best = book.starts

    def terms(self, headroom_w: Floats) -> tuple[Floats, Floats | None]:
        """The first round shows the bare room. An EV that finds none even there can never fit."""
        if self._rounds:
            return super().terms(headroom_w)
        return self._limits.free_at_each_w(self._limits.room_w), None

    def open(self) -> None:
        self._known.add(self._book.starts)
        self._best = self._within_limits()

    def press(self, proposals: Ints, may_end: bool) -> bool:
        book, self._rounds = self._book, self._rounds + 1
        self._hopeless |= proposals == NO_ROOM
        self._known.add(proposals)
        if may_end:
            self._known.repack(proposals >= 0, self._pressure)
        self._raise_prices(overload_w := self._overload_w())

        starts = self._within_limits()
        surplus = int((starts != book.starts).sum())
        if self._losses(starts) <= self._losses(self._best):
            self._best = starts
        hopeful = (proposals >= 0) & (self._best < 0) & ~self._hopeless
        if self._rounds >= self._most_rounds or not (hopeful & self._may_knock()).any():
            self.conclude()
            self.left_out[:] = (book.starts < 0) & (self.left_out | (proposals != NO_START))
            return True
        if not surplus:
            self._let_in(proposals)
        elif self._has_stalled(overload_w.sum(), surplus):
            self._leave_out(-(-surplus // LEAVING))
        return False

    def conclude(self) -> None:
        if self._rounds:
            self._book.accept_starts(self._best)
            self._rounds, self._lowest_overload_w = 0, math.inf

    def _may_knock(self) -> Bools | bool:
        """In the first round only those with a claim count. The others then join their search."""
        return self._rounds > 1 or ~self.left_out

    def _within_limits(self) -> Ints:
        starts = self._book.starts.copy()
        starts[self._to_shed()] = NO_START
        return starts

    def _losses(self, starts: Ints) -> tuple[int, int]:
        return int((self._granted & (starts < 0)).sum()), int((starts < 0).sum())

    def _raise_prices(self, overload_w: Floats) -> None:
        # Uneven growth keeps the overload from going round in a circle.
        is_over = overload_w > 0
        self._pressure[is_over] *= self._random.uniform(1, GROWTH, int(is_over.sum()))
        while self._pressure.max() > RANGE:
            self._pressure **= 0.5
        headroom_w = self._book.headroom_w()
        assert headroom_w is not None
        is_full = headroom_w < self._usual_w
        self._heat = COOLING * self._heat + is_over + FULL * is_full

    def _has_stalled(self, overload_w: float, surplus: int) -> bool:
        """The fewer EVs are too many, and the more rounds are left, the longer it waits."""
        self._stalled += 1
        if overload_w < 0.95 * self._lowest_overload_w:
            self._lowest_overload_w, self._stalled = overload_w, 0
        stages = 1 + math.log(surplus, LEAVING / (LEAVING - 1))
        patience = min(self._most_rounds - self._rounds, MOST_STALL if surplus > 1 else math.inf)
        return self._stalled >= max(LEAST_STALL, patience / stages)

    def _leave_out(self, count: int) -> None:
        """Those with the hottest charges, and one that holds an earlier grant last."""
        book = self._book
        rows = np.flatnonzero(book.starts >= 0)
        heats = self._heats(rows, book.starts[rows])
        order = np.lexsort((-heats, ~book.overloading()[rows], self._granted[rows], heats == 0))
        self._set(rows[order[:count]], NO_START)
        self._pressure **= 0.5

    def _let_in(self, proposals: Ints) -> None:
        rows = np.flatnonzero((proposals >= 0) & (self._book.starts < 0) & ~self._hopeless)
        order = np.lexsort((self._heats(rows, proposals[rows]), ~self._granted[rows]))
        rows = rows[order[: 1 + len(rows) // RETURNING]]
        self._set(rows, proposals[rows])

    def _set(self, rows: Ints, own_starts: Ints | int) -> None:
        starts = self._book.starts.copy()
        starts[rows] = own_starts
        self._book.accept_starts(starts)
        self.left_out[rows], self._lowest_overload_w = starts[rows] < 0, math.inf

    def _heats(self, rows: Ints, starts: Ints) -> Floats:
        shapes, places = self._book.shapes, self._book.places[rows]
        sums = np.pad(self._limits.weights @ self._heat.T, ((0, 0), (1, 0))).cumsum(axis=1)
        heats = sums[places, starts + shapes.lengths[rows]] - sums[places, starts]
        return np.asarray(heats * shapes.peaks_w[rows])
