"""The transformer's step of the guarded method. EVs run the same step as under DSC.

DSC's step of 1/N is safe even if all EVs move the same way, and for that reason slow. Here the
broadcast crowd shrinks to 1, and a guard keeps the bolder proposals from piling up.

Limits are met in two moods. While some slot is overloaded, each watt over a limit pays a growing
surcharge, and in the end some EVs get less or are left out. While no slot is overloaded the limits
are firm, and those left out come back where they fit.
"""

from dataclasses import replace

import numpy as np

from valleyfill_core.arrays import Bools, Floats, Ints
from valleyfill_core.signal import NO_ROOM, NO_START, Answers, Signal
from valleyfill_core.transformer.auction import Auction
from valleyfill_core.transformer.book import Book, Plans
from valleyfill_core.transformer.even import even_out
from valleyfill_core.transformer.guard import Guard
from valleyfill_core.transformer.moves import Moves
from valleyfill_core.transformer.packing import Packing
from valleyfill_core.transformer.surcharge import Surcharge

LARGE_CROWD = 4096
LARGE_SHARE = 16
"""A larger fleet's first crowd is a sixteenth of it, if that is more. The whole would only make the
first QPs wide and slow, and less would leave more moves to the guard, which takes them one by one.
"""
CROWD_SHRINK = 4
SPARE_PASSES = 20
FRICTION, GRANTED_FRICTION = 5e-5, 0.05
"""A profile can always be made a little better. So a change must lower its mean price by a share of
all EVs' mean load, and if it was granted, of its own power."""
SMALL_FLEET, UNEVEN, LEFT_OVER = 8, 1.1, 1.02
FRICTION_GROWTH, LAST_GROWTH = 1.3, 4.0
"""In each round of best replies, and in one in which few EVs moved."""
FEW, FEW_OF_MANY, FEW_GRANTED = 0.01, 0.08, 0.15
"""Few, as a share of a fleet, of one above `LARGE_CROWD`, and of the EVs that came with a plan."""


class Guarded:
    """`granted` marks the EVs that came with a plan of an earlier negotiation.

    The paper's EVs may search for room for `patience` rounds. Those that were `refused` have no
    new claim on the others' room, and with `settled`, nor has any throttled EV.
    """

    def __init__(
        self,
        book: Book,
        granted: Bools,
        random: np.random.Generator,
        patience: int,
        settled: bool = False,
        refused: Bools | bool = False,
    ) -> None:
        count, headroom_w = len(book.starts), book.headroom_w()
        self._book, self._granted, self._random = book, granted, random
        # Only a first placement needs spreading out. Later ones are guarded.
        unplaced = int((book.starts < 0).sum())
        self._crowd = max(1, min(unplaced, LARGE_CROWD), unplaced // LARGE_SHARE)
        may_rest = settled if book.worth_w else bool((granted | refused).any())
        self._firm = headroom_w is None or bool(may_rest and headroom_w.min() >= 0)
        self._few = max(
            (FEW if count <= LARGE_CROWD else FEW_OF_MANY) * count, FEW_GRANTED * granted.sum()
        )
        self._is_uneven = False
        self._evened = np.inf
        """The energy of all plans when they were last evened out."""
        self._ends = np.zeros(count, dtype=np.int64)
        """For each EV, the slot after the last in which it has proposed to draw."""
        self._reopenings = 2 if count <= SMALL_FLEET else 0
        self.surcharge: Surcharge | None = None
        if book.limits:
            site = book, book.limits, granted, random
            self.surcharge = Auction(*site) if book.worth_w else Packing(*site, patience)
            self.surcharge.left_out |= refused & ~book.throttled
            if not self._firm:
                self.surcharge.open()
        self._left_out = self.surcharge.left_out if self.surcharge else np.zeros(count, dtype=bool)
        # For each EV, the other of the last two plans between which it chose.
        self._spares = replace(book.plans, starts=np.full(count, NO_START))
        self._friction = np.zeros(count)
        if book.worth_w:
            need, most_w = book.throttle.need, book.throttle.most_w
            price_w = FRICTION * need.sum() / book.slots + GRANTED_FRICTION * most_w * granted
            self._friction = price_w * need * book.throttled
        self.content: Bools = np.zeros(count, dtype=bool)
        """Which EVs have shown that they can do no better under the present load."""
        self.is_spent = False
        """Whether the last round only touched up one of the profiles that stood."""
        self._signal: tuple[Plans, Signal] | None = None

    def signal(self) -> Signal:
        """It holds until the book changes: at a step, or when an EV leaves in mid-round."""
        book = self._book
        if self._signal is None or self._signal[0] is not book.plans:
            limits = self._limits()
            signal = Signal(book.signal_w(), self._crowd, *limits, worth_w=book.worth_w)
            self._signal = book.plans, signal
        return self._signal[1]

    def step(self, answers: Answers) -> None:
        book, before, was_firm = self._book, self._book.plans, self._firm
        proposals = book.proposed(answers)
        ends = (proposals.starts + proposals.means.lengths) * (proposals.starts >= 0)
        self._ends = np.maximum(self._ends, ends)
        book.accept(self._sift(proposals))
        settled = self._meet_limits(answers.starts)
        moved, self.is_spent = book.plans.differ(before), False
        if settled and not moved.any():
            # At a crowd of 1 each proposal is a best reply, and the guard has just refused it.
            best = (answers.stay == 1) | (answers.starts == NO_ROOM) | (self._crowd == 1)
            self.content |= best & (answers.starts != NO_START)
        else:
            self.content[:] = False
        if book.worth_w and was_firm and self._crowd == 1:
            self.is_spent = settled and moved.sum() <= 1 and bool(self._granted.any())
            self._friction = self._friction * (
                FRICTION_GROWTH if moved.sum() > self._few else LAST_GROWTH
            )
        self._crowd, self._signal = max(1, self._crowd // CROWD_SHRINK), None

    def conclude(self) -> None:
        if self.surcharge:
            self.surcharge.conclude()

    def _limits(self) -> tuple[Floats | None, Floats | None]:
        """The headroom and the surcharge of each place."""
        limits, headroom_w = self._book.limits, self._book.headroom_w()
        if limits is None or headroom_w is None or self.surcharge is None:
            return None, None
        if self._firm:
            return limits.free_at_each_w(headroom_w), None
        return self.surcharge.terms(headroom_w)

    def _sift(self, proposals: Plans) -> Plans:
        book, before, headroom_w = self._book, self._book.plans, self._book.headroom_w()
        surcharge_w = self.surcharge.prices_w if self.surcharge and not self._firm else None
        guard = Guard(book, self.signal().load_w, surcharge_w)
        moving = (proposals.starts >= 0) & proposals.differ(before)
        rows = self._random.permutation(np.flatnonzero(moving & ~self._left_out))
        if headroom_w is not None and headroom_w.min() < 0:
            # Those that lose least by their moves go first.
            moves = self._moves(rows, before, proposals)
            guard.in_order(moves, moves.cheapest_first(), amending=True)
            return moves.result()

        plans = self._placed(guard, rows[before.starts[rows] < 0], before, proposals)
        if len(held := rows[before.starts[rows] >= 0]):
            guard.best_first(moves := self._moves(held, plans, proposals), amending=True)
            plans = moves.result()
        moved = plans.differ(before)
        self._spares = self._spares.taking(rows[moved[rows]], before)
        self._spares = self._spares.taking(rows[~moved[rows]], proposals)
        plans = self._with_spares(guard, plans, proposals.starts >= 0)

        if self._firm and book.limits:  # Those left out come last, and the smallest first.
            out = self._random.permutation(np.flatnonzero(moving & self._left_out))
            sizes = book.shapes.lengths[out] * book.shapes.peaks_w[out]
            out = out[np.lexsort((sizes, ~self._granted[out]))]
            plans = self._placed(guard, out, plans, proposals)
        return plans

    def _moves(self, rows: Ints, one: Plans, other: Plans) -> Moves:
        return Moves(self._book, rows, one, other, self._friction)

    def _placed(self, guard: Guard, rows: Ints, plans: Plans, proposals: Plans) -> Plans:
        if not len(rows):
            return plans
        guard.place(moves := self._moves(rows, plans, proposals))
        return moves.result()

    def _with_spares(self, guard: Guard, plans: Plans, answered: Bools) -> Plans:
        """Each move opens gaps for others. Trying spares there saves a large fleet most rounds."""
        spares = self._spares
        able = answered & (spares.starts >= 0) & (plans.starts >= 0) & spares.differ(plans)
        if not able.any():
            return plans
        moves = self._moves(np.flatnonzero(able), plans, spares)
        for _ in range(SPARE_PASSES):
            made = moves.made.copy()
            guard.best_first(moves)
            if (moves.made == made).all():
                break
        self._spares = spares.taking(moves.rows[moves.made == 1], plans)
        return moves.result()

    def _meet_limits(self, proposals: Ints) -> bool:
        """Set the mood for the next round. True if this round's answers still stand in it."""
        book, was_firm = self._book, self._firm
        if self.surcharge is None or (headroom_w := book.headroom_w()) is None:
            return True
        if (is_over := headroom_w.min() < 0) or not was_firm:
            self._firm = self.surcharge.press(proposals, may_end=self._crowd == 1)
            self._is_uneven |= bool(is_over)
        else:  # A latecomer that finds no room has a claim on the others to make some.
            refused = (proposals >= 0) & (book.starts < 0) & ~book.throttled
            self._firm = not ((refused | (proposals == NO_ROOM)) & ~self._left_out).any()
            if not self._firm:
                self.surcharge.open()
        self._even_out()
        return was_firm and self._firm and not is_over

    def _even_out(self) -> None:
        """Once the room has been fought over. And again if the first to ask took what was left."""
        book = self._book
        if not (self._firm and book.worth_w):
            return
        if self._is_uneven or book.energies(book.plans).sum() > LEFT_OVER * self._evened:
            spread, self._is_uneven = even_out(book, self._ends), False
            self._evened = book.energies(book.plans).sum()
            # Evening out moves no start. In a small fleet that shows, so the auction reopens.
            if spread > UNEVEN and self._reopenings:
                self._firm, self._reopenings = False, self._reopenings - 1
