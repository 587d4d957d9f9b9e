"""Between EVs as they are declared and the rows of a negotiation's book, both ways."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from valleyfill_core import throttle
from valleyfill_core.arrays import Bools, Floats, Ints
from valleyfill_core.grid import Grid
from valleyfill_core.ragged import Ragged
from valleyfill_core.shape import Shape, Shapes
from valleyfill_core.signal import NO_START, Answers
from valleyfill_core.throttle import Throttle
from valleyfill_core.transformer.book import Plans
from valleyfill_protos.messages import Answer, Charge, Declaration, Profiles, ProtocolError, shared
from valleyfill_server.machine import footprint

LEAST_SHARE = 1e-3
"""So much of the present slot is always taken to be left."""


class Entries:
    """`now_s` is None on a fixed horizon."""

    def __init__(self, declarations: list[Declaration], grid: Grid, now_s: float | None) -> None:
        self.declarations, self._grid, self._live = declarations, grid, now_s is not None
        self.earliest = 0 if now_s is None else max(0, grid.ceil(now_s))
        self.past = 0.0
        """How much of the first slot is over, where any EV can use the rest."""
        if now_s is not None and any(declared.throttle for declared in declarations):
            self.past = min(max(0, now_s - grid.origin_s) / grid.slot_s, 1 - LEAST_SHARE)
        self.urgent = np.full(len(declarations), NO_START)
        """The one start of each EV that has no other."""
        self.throttles: dict[int, Throttle] = {}
        held, shapes = [], []
        for row, declared in enumerate(declarations):
            slot, shape = (
                footprint.slot_of(declared, grid),
                Shape(declared.shape_w, declared.peak_w),
            )
            if declared.throttle:
                slot, shape = self._profile(row, declared)
            elif now_s is not None and self._is_urgent(declared):
                start_s = min(max(now_s, declared.urgent_s or 0), grid.end_s - 1)
                charge = Charge(start_s, declared.shape_w)
                self.urgent[row], shape = footprint.footprint(declared, charge, grid)
            held.append(slot)
            shapes.append(shape)
        self.held, self.shapes = np.array(held, dtype=np.int64), Shapes(shapes)
        self._latest = np.maximum(NO_START, grid.slots - self.shapes.lengths)
        self.throttled: Bools = np.zeros(len(declarations), dtype=bool)
        self.throttled[list(self.throttles)] = True

    def checked(self, rows: Ints, answer: Answer, has_changed: Callable[[int], bool]) -> Answer:
        """As the book can take it for these rows, or `ProtocolError`.

        An EV that has changed since its row was made answers as what it now is. Where that does not
        fit the row, it abstains.
        """

        def excused(amiss: Bools, fault: str) -> Answer:
            if not all(map(has_changed, rows[amiss].tolist())):
                raise ProtocolError(fault)
            return _abstaining(answer, amiss)

        if len(answer.starts) != len(rows):
            raise ProtocolError(f"{len(answer.starts)} proposals for {len(rows)} EVs")
        starts, slots = np.array([answer.starts, answer.cheapest]), self._grid.slots
        outside = starts > self._latest[rows]
        if self.earliest:
            outside |= (starts < self.earliest) & (starts >= 0)
        if self.throttles:
            lengths = answer.profiles.lengths if answer.profiles else 0
            overruns = (answer.starts + lengths > slots) & (starts >= 0)
            outside = np.where(self.throttled[rows], overruns, outside)
        if np.count_nonzero(outside):
            answer = excused(outside[0] | outside[1], "a start lies outside the horizon")
        if profiles := answer.profiles:
            most_w = self.shapes.peaks_w[rows] * (self.throttled[rows] & (answer.starts >= 0))
            if (above := profiles.flat_w > most_w.repeat(profiles.lengths)).any():
                amiss = np.isin(rows, rows.repeat(profiles.lengths)[above])
                answer = excused(amiss, "a profile is above what its EV can draw")
        if answer.cheapest_w is not None and len(answer.cheapest_w) != slots:
            raise ProtocolError("cheapest_w does not have one entry for each slot")
        return answer

    def charges(self, plans: Plans) -> list[Charge | None]:
        grid, charges = self._grid, list[Charge | None]()
        changed = ((plans.starts != self.held) | (plans.marks != 0)).tolist()
        for row, start in enumerate(plans.starts.tolist()):
            declared = self.declarations[row]
            if start < 0:
                charges.append(None)
            elif declared.throttle and changed[row]:
                watts = plans.means.row(row).astype(int).tolist()
                charges.append(footprint.charge_of(start, shared(watts), grid))
            elif declared.throttle:
                charges.append(Charge(declared.start_s or 0, declared.shape_w))
            else:
                start_s = declared.urgent_s if self._is_urgent(declared) else grid.time_s(start)
                charges.append(Charge(float(start_s or 0), declared.shape_w))
        return charges

    def _is_urgent(self, declared: Declaration) -> bool:
        return self._live and declared.urgent_s is not None and declared.start_s is None

    def _profile(self, row: int, declared: Declaration) -> tuple[int, Shape]:
        grid, start_s, shape_w = self._grid, declared.start_s, declared.shape_w
        assert declared.throttle
        over = 0 if start_s is None else self.past - grid.floor(start_s)
        terms = declared.peak_w, declared.throttle, shape_w, over, grid.slot_s
        self.throttles[row] = throttle.declared(*terms)
        if start_s is None:
            return NO_START, Shape((), declared.peak_w)
        return footprint.footprint(declared, Charge(start_s, shape_w), grid)


class Ballot:
    """One round's answers, as the gateways hand them in. Nobody needs to ask an urgent EV."""

    def __init__(self, entries: Entries, accepted: Ints) -> None:
        self._entries, self._accepted = entries, accepted
        self.heard: Bools = entries.urgent >= 0
        self._starts, self._cheapest = entries.urgent.copy(), entries.urgent.copy()
        self._stay, self._gains = (entries.urgent == accepted) * 1.0, np.zeros(len(accepted))
        self._profiles: list[tuple[Ints, Ragged]] = []
        self._cheapest_w: Floats | float = 0.0
        self._in_cut = 0.0

    def add(self, rows: Ints, answer: Answer) -> None:
        self._starts[rows], self._stay[rows] = answer.starts, answer.stay
        self._cheapest[rows], self.heard[rows] = answer.cheapest, True
        self._in_cut += answer.in_cut
        if answer.profiles and answer.gains is not None:
            self._profiles.append((rows, Ragged(*answer.profiles)))
            self._gains[rows] = answer.gains
        if answer.cheapest_w is not None:
            self._cheapest_w = self._cheapest_w + answer.cheapest_w
        elif self._entries.throttles:
            self._cheapest[rows[self._entries.throttled[rows]]] = NO_START

    def answers(self, counts: Bools) -> Answers:
        """Only the proposals of EVs that still count."""
        starts, throttled = np.where(counts, self._starts, NO_START), self._entries.throttled
        if not self._entries.throttles:
            return Answers(starts, self._stay, self._cheapest, in_cut=self._in_cut)
        profiles = Ragged.joined(len(starts), self._profiles)
        # A profile can't be moved without being proposed anew.
        starts[throttled & (profiles.lengths == 0) & (starts != self._accepted)] = NO_START
        summed_w = self._cheapest_w if isinstance(self._cheapest_w, np.ndarray) else None
        rest = profiles, self._gains, summed_w, self._in_cut
        return Answers(starts, self._stay, self._cheapest, *rest)


def _abstaining(answer: Answer, some: Bools) -> Answer:
    starts, cheapest = np.where(some, NO_START, [answer.starts, answer.cheapest])
    if profiles := answer.profiles:
        profiles = Profiles(
            profiles.lengths * ~some, profiles.flat_w[~some.repeat(profiles.lengths)]
        )
    return replace(answer, starts=starts, cheapest=cheapest, profiles=profiles)
