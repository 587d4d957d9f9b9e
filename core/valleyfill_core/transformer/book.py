"""The transformer's book: the plan that it has accepted from each EV, and the load of them all.

A plan is a start and a shape. The paper's EV changes only the start, and a throttled EV both.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from valleyfill_core.arrays import Bools, Floats, Ints
from valleyfill_core.cost import Cost
from valleyfill_core.limits import Limits
from valleyfill_core.ragged import Ragged, ranges
from valleyfill_core.shape import Shapes
from valleyfill_core.signal import NO_START, Answers
from valleyfill_core.throttle import Throttle, stacked

WORTH = 3
"""Energy is worth this many times the most by which two slots' prices can differ."""


@dataclass(frozen=True, eq=False)
class Plans:
    """One for each EV."""

    starts: Ints
    means: Ragged
    marks: Ints
    """Two shapes of one EV are the same if their marks are."""
    own: Floats
    """What the plan costs its EV, for reasons of its own."""

    def differ(self, other: "Plans") -> Bools:
        return np.asarray((self.starts != other.starts) | (self.marks != other.marks))

    def taking(self, rows: Ints, other: "Plans") -> "Plans":
        """With the other's plans for these EVs."""
        if not len(rows):
            return self
        starts = self.starts.copy()
        starts[rows] = other.starts[rows]
        if not len(rows := rows[self.marks[rows] != other.marks[rows]]):
            return replace(self, starts=starts)
        return replace(self, starts=starts).reshaped(
            rows, other.means.take(rows), other.marks[rows], other.own[rows]
        )

    def reshaped(self, rows: Ints, means: Ragged, marks: Ints | int, own: Floats) -> "Plans":
        count, all_marks, all_own = len(self.starts), self.marks.copy(), self.own.copy()
        all_marks[rows], all_own[rows] = marks, own
        joined = Ragged.joined(count, [(np.arange(count), self.means), (rows, means)])
        return Plans(self.starts, joined, all_marks, all_own)


class Book:
    """The state of one negotiation.

    `base_w` is all load that can't move. `limits` has what is left for the EVs, never below zero.
    `throttles` has the rows of throttled EVs. `first_share` of the first slot is still to come.
    """

    def __init__(
        self,
        shapes: Shapes,
        base_w: Floats,
        cost: Cost,
        limits: Limits | None = None,
        starts: Ints | None = None,
        throttles: Mapping[int, Throttle] | None = None,
        first_share: float = 1.0,
        places: Ints | None = None,
    ) -> None:
        self.shapes, self.base_w, self.cost, self.limits = shapes, base_w, cost, limits
        self.slots, self.first_share, count = len(base_w), first_share, len(shapes)
        self.places = np.zeros(count, dtype=np.int64) if places is None else places
        self._throttles = throttles or {}
        self.throttled: Bools = np.zeros(count, dtype=bool)
        self.throttled[list(self._throttles)] = True
        self._marked = 0
        self._drawn: dict[Ragged, Ragged] = {}
        starts = np.full(count, NO_START) if starts is None else starts
        self.accept(Plans(starts, shapes, np.zeros(count, dtype=np.int64), np.zeros(count)))
        self.worth_w = 0.0
        """The price at which an EV of priority 1 begins to do without. 0 if none can."""
        if throttles:
            spread_w = np.ptp(self.signal_w()) + 2 * shapes.peaks_w.sum()
            self.worth_w = float(WORTH * spread_w / min(1, self.throttle.priority.min()))

    @property
    def starts(self) -> Ints:
        return self.plans.starts

    @cached_property
    def throttle(self) -> Throttle:
        """Of every EV. The paper's has one power."""
        peaks_w, ones = self.shapes.peaks_w, np.ones(len(self.shapes))
        fields = np.array([peaks_w, peaks_w, ones, self.shapes.sums(), 0 * ones, ones, 0 * ones])
        fields[:, list(self._throttles)] = stacked(list(self._throttles.values()))
        return Throttle(*fields)

    def accept(self, plans: Plans) -> None:
        self.plans = plans
        self.total_w = self.base_w + plans.means.load_w(plans.starts, self.slots)
        self._headroom_w: Floats | None = None

    def accept_starts(self, starts: Ints) -> None:
        self.accept(replace(self.plans, starts=starts))

    def proposed(self, answers: Answers) -> Plans:
        plans = replace(self.plans, starts=answers.starts)
        if answers.profiles is None or answers.gains is None:
            return plans
        rows = np.flatnonzero(self.throttled & (answers.profiles.lengths > 0))
        own = plans.own[rows] - answers.gains[rows]
        return plans.reshaped(rows, answers.profiles.take(rows), self.mark(), own)

    def mark(self) -> int:
        self._marked += 1
        return self._marked

    def objective(self) -> float:
        return self.cost.value(self.total_w / 1000)

    def signal_w(self) -> Floats:
        """Gradient over curvature, in whole watts: the total load itself when flattening."""
        exact_w = self.cost.gradient(self.total_w / 1000) / self.cost.curvature * 1000
        if not np.isfinite(exact_w).all():
            raise ValueError("the cost's gradient is not finite")
        return np.floor(exact_w + 0.4999)  # Half watts are common, and must round one way always.

    def headroom_w(self) -> Floats | None:
        """Of each row of the limits, in each slot. Not to be changed."""
        if self.limits and self._headroom_w is None:
            self._headroom_w = self.limits.room_w - self.taken_w(self.starts >= 0)
        return self._headroom_w

    def taken_w(self, evs: Bools, plans: Plans | None = None) -> Floats:
        """What these EVs, all placed, take of each row in each slot."""
        assert self.limits
        places, plans = len(self.limits.weights), plans or self.plans
        starts = np.where(evs, self.places * self.slots + plans.starts, NO_START)
        drawn_w = self.drawn(plans.means).load_w(starts, places * self.slots)
        return self.limits.taken_w(drawn_w.reshape(places, self.slots))

    def drawn(self, means: Ragged) -> Ragged:
        """What the limit counts: the paper's EV at its peak, and a profile at its own power."""
        if means not in self._drawn:
            flat_w = self.shapes.peaks_w.repeat(means.lengths)
            if self._throttles:
                flat_w = np.where(self.throttled.repeat(means.lengths), means.flat_w, flat_w)
                rows = np.flatnonzero(self.throttled & (means.lengths > 0))
                lasts = (means.begins + means.lengths - 1)[rows]
                flat_w[lasts] = self.throttle.take(rows).ceil(flat_w[lasts])
            self._drawn = dict([*self._drawn.items()][-2:]) | {means: Ragged(means.lengths, flat_w)}
        return self._drawn[means]

    def energies(self, plans: Plans, power: int = 1) -> Floats:
        """The watt-slots of each plan that are still to come. Or the sum of their squares."""
        means = plans.means
        flat = means.flat_w**power
        sums = means.sums(flat) * (plans.starts >= 0)
        rows = np.flatnonzero((plans.starts == 0) & (means.lengths > 0))
        sums[rows] -= (1 - self.first_share) * flat[means.begins[rows]]
        return np.asarray(sums)

    def losses(self, plans: Plans) -> Floats:
        """What each plan costs its EV. Nothing to the paper's, which is full at any start."""
        if not self._throttles:
            return plans.own
        losses = self.worth_w * self.throttle.loss(self.energies(plans)) + plans.own
        return np.asarray(losses * self.throttled)

    def overloading(self) -> Bools:
        """The EVs that have a part in some overload."""
        if (
            self.limits is None
            or (headroom_w := self.headroom_w()) is None
            or headroom_w.min() >= 0
        ):
            return np.zeros(len(self.starts), dtype=bool)
        overloaded = (self.limits.weights @ (headroom_w < 0).T > 0).ravel()
        drawn = self.drawn(self.plans.means)
        at = ranges(self.places * self.slots + self.starts, drawn.lengths)
        shares = drawn.sums(drawn.flat_w * overloaded.take(at, mode="clip"))
        return np.asarray((shares > 0) & (self.starts >= 0))
