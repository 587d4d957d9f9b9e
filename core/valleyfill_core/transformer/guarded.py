"""The transformer's step of the guarded method. EVs run the same step as under DSC.

DSC's step of 1/N is safe even if all EVs move the same way, and for that reason slow. Here the
broadcast crowd shrinks to 1, and a guard keeps the bolder proposals from piling up.

A limit is met in two moods. While some slot is overloaded, each watt over the limit pays a
surcharge that grows for as long as its slot stays so; the overload is pushed around until it finds
room. If that stops helping, some EVs are left out. While no slot is overloaded the limit is firm,
and those left out come back where they fit.
"""

import numpy as np

from valleyfill_core.arrays import Bools, Floats, Ints
from valleyfill_core.signal import NO_ROOM, NO_START, Answers, Signal
from valleyfill_core.transformer.book import Book
from valleyfill_core.transformer.guard import Guard
from valleyfill_core.transformer.shed import shed, to_shed

LARGE_CROWD = 4096
LARGE_SHARE = 16
"""A larger fleet's first crowd is a sixteenth of it, if that is more. The whole would only make the
first QPs wide and slow, and less would leave more moves to the guard, which takes them one by one.
"""
CROWD_SHRINK = 4
SPARE_PASSES = 20
SURCHARGE_GROWTH = 6.0
SURCHARGE_DECAY = 0.9
SURCHARGE_RANGE = 1e9


class Guarded:
    """`granted` marks the EVs that came with a start of an earlier plan.

    `patience` is how many rounds without a new lowest overload it takes to give up on one EV. It
    gives up on many sooner.
    """

    def __init__(
        self, book: Book, granted: Bools, random: np.random.Generator, patience: int
    ) -> None:
        count = len(book.starts)
        self._book, self._granted, self._random = book, granted, random
        # Only a first placement needs spreading out. Later ones are guarded.
        unplaced = int((book.starts < 0).sum())
        self._crowd = max(1, min(unplaced, LARGE_CROWD), unplaced // LARGE_SHARE)
        self._firm = False
        self._pressure = np.ones(book.slots)
        self._unit_w = max(float(book.signal_w().std()), float(book.shapes.peaks_w.max(initial=1)))
        self._lowest_overload_w, self._best = np.inf, book.starts
        self._stalled, self._patience = 0, patience
        # For each EV, the other of the last two starts between which it chose.
        self._spares = np.full(count, NO_START)
        self._left_out = np.zeros(count, dtype=bool)
        self.content: Bools = np.zeros(count, dtype=bool)
        """Which EVs have shown that they can do no better under the present load."""
        self._signal: tuple[Ints, Signal] | None = None

    def signal(self) -> Signal:
        """It holds until the book changes: at a step, or when an EV leaves in mid-round."""
        book = self._book
        if self._signal is None or self._signal[0] is not book.starts:
            headroom_w = book.headroom_w()
            soft = headroom_w is not None and not self._firm
            surcharge_w = np.rint(self._pressure * self._unit_w) if soft else None
            self._signal = (
                book.starts,
                Signal(book.signal_w(), self._crowd, headroom_w, surcharge_w),
            )
        return self._signal[1]

    def step(self, answers: Answers) -> None:
        before = self._book.starts
        self._book.accept(self._sift(answers.starts))
        settled = self._meet_limit(answers.starts)
        if settled and (self._book.starts == before).all():
            # At a crowd of 1 each proposal is a best reply, and the guard has just refused it.
            best = (answers.stay == 1) | (answers.starts == NO_ROOM) | (self._crowd == 1)
            self.content |= best & (answers.starts != NO_START)
        else:
            self.content[:] = False
        self._crowd = max(1, self._crowd // CROWD_SHRINK)

    def _sift(self, proposals: Ints) -> Ints:
        signal, before = self.signal(), self._book.starts
        guard = Guard(self._book, signal)
        moving = (proposals >= 0) & (proposals != before)
        rows = self._random.permutation(np.flatnonzero(moving & ~self._left_out))
        if signal.headroom_w is not None and signal.headroom_w.min() < 0:
            guard.in_order(rows, proposals[rows])
            return guard.starts

        guard.place(rows[before[rows] < 0], proposals)
        guard.best_first(guard.between(rows[before[rows] >= 0], proposals))
        self._spares[rows] = np.where(
            guard.starts[rows] == before[rows], proposals[rows], before[rows]
        )
        # Each move opens gaps for others. Trying the spares there saves a large fleet most rounds.
        rows = np.flatnonzero((proposals >= 0) & (self._spares >= 0) & (guard.starts >= 0))
        spares = guard.between(rows[self._spares[rows] != guard.starts[rows]], self._spares)
        for _ in range(SPARE_PASSES):
            held = guard.starts.copy()
            guard.best_first(spares)
            if not (moved := guard.starts != held).any():
                break
            self._spares[moved] = held[moved]

        if self._firm:  # Those left out come last, and the smallest first, so that most return.
            out = self._random.permutation(np.flatnonzero(moving & self._left_out))
            sizes = self._book.shapes.lengths[out] * self._book.shapes.peaks_w[out]
            guard.place(out[np.lexsort((sizes, ~self._granted[out]))], proposals)
        return guard.starts

    def _meet_limit(self, proposals: Ints) -> bool:
        """Set the mood for the next round. True if this round's answers still stand in it."""
        headroom_w = self._book.headroom_w()
        if headroom_w is None:
            return True
        overload_w = np.maximum(0, -headroom_w)
        if overload_w.any():
            self._press(overload_w)
            return False
        # A latecomer that finds no room has a claim on the others to make some.
        knocking = ((proposals == NO_ROOM) & ~self._left_out).any()
        was_firm, self._firm = self._firm, not knocking
        return was_firm and self._firm

    def _press(self, overload_w: Floats) -> None:
        # Uneven growth keeps the overload from going round in a circle.
        growth = self._random.uniform(1, SURCHARGE_GROWTH, len(overload_w))
        self._pressure = np.maximum(
            1, self._pressure * np.where(overload_w, growth, SURCHARGE_DECAY)
        )
        if self._pressure.max() > SURCHARGE_RANGE:
            self._pressure **= 0.5
        self._stalled += 1
        if overload_w.sum() < 0.95 * self._lowest_overload_w:
            self._lowest_overload_w, self._best = overload_w.sum(), self._book.starts
            self._stalled = 0
        elif self._stalled >= 3 and self._stalled * len(self._to_shed()) >= self._patience:
            self._leave_some_out()

    def _leave_some_out(self) -> None:
        """Go back to the lowest overload. Only some go, as their room may do for the rest."""
        starts = self._book.starts
        self._book.accept(np.where((starts >= 0) & (self._best >= 0), self._best, starts))
        rows = self._to_shed()
        rows = rows[: -(-len(rows) // 3)]
        shed(self._book, rows)
        self._left_out[rows] = True
        self._lowest_overload_w = np.inf
        self._pressure **= 0.5

    def _to_shed(self) -> Ints:
        return to_shed(self._book, self._granted, self._random.random(len(self._granted)))
