"""The paper's EV on a gateway. It picks a start, and then draws its power until it is full."""

import math
from dataclasses import dataclass, field, replace
from functools import lru_cache
from operator import attrgetter
from random import Random
from typing import Self

from valleyfill_client.machine.ev import IDLE_KW, START_GRACE_S, USUAL_GRID, EvState, Setting
from valleyfill_client.plan import Origin, Plan, Status
from valleyfill_core import shape as shapes
from valleyfill_core.grid import MAX_SLOTS, Grid
from valleyfill_core.request import Request
from valleyfill_core.shape import Period, Shape, Window
from valleyfill_protos.messages import Charge, Declaration, Offer, Round, Verdict

LATE_S = 30.0
"""An offered start may lie this far back, and still be taken."""
LEAD_S = 60.0
"""Without a transformer, a start this close is no longer changed."""
IDLE_KWH = 0.1


@dataclass(eq=False, slots=True)
class FixedEv(EvState):
    metered: tuple[float, float] | None = None
    """The power in kW and the duration that its meter suggests, where that is not the plan's."""
    early_kwh: float = 0.0
    """What its meter showed before the start, as from a moment's charging at plug-in."""
    _fitted: tuple[Request, Grid, Window] | None = field(default=None, repr=False)

    def copy(self) -> Self:
        return type(self)(*_FIELDS(self))

    def live_shape(self, setting: Setting, slot_s: int) -> Shape:
        """Nobody stops a car at its deadline, so this is the whole charge."""
        if self.metered:
            return shapes.steady(*self.metered, slot_s)
        energy_kwh = 0 if self.has_lapsed(setting) else self.request.energy_kwh
        return shapes.shape_of(self.request, slot_s, energy_kwh)

    def window(self, setting: Setting, grid: Grid, now_s: float) -> Window:
        """The starts that suit it. On a live transformer there may be none: `last` < `first`."""
        if not self._on_clock(setting):
            return self._fit(grid)
        shape = self.live_shape(setting, grid.slot_s)
        plug_in_s, deadline_s = self.stay_s(setting, now_s)
        last = min(grid.slots, grid.floor(deadline_s)) - len(shape)
        return Window(grid.ceil(max(plug_in_s, now_s)), last, shape, self.request.energy_kwh)

    def declared(self, setting: Setting, grid: Grid, now_s: float) -> Declaration | None:
        window, urgent_s = self.window(setting, grid, now_s), None
        length = len(window.shape)
        if not setting.live:
            short_kwh = self.request.energy_kwh - window.energy_kwh
        elif self.start_s is not None:
            if grid.ceil(self.start_s) + length < 0:
                return None
            short_kwh = self.request.energy_kwh - self._delivered_kwh(setting)
        else:
            short_kwh = 0.0
            plug_in_s, deadline_s = self.stay_s(setting, now_s)
            if window.first + length > grid.floor(deadline_s) or length >= grid.slots:
                urgent_s = plug_in_s if plug_in_s > now_s else 0.0
            if window.first > 1 and window.first + length > grid.slots:
                return None
        return Declaration(
            self.request.ev_id,
            self.revision,
            window.shape.mean_w,
            window.shape.peak_w,
            short_kwh * 1000,
            self.start_s,
            self.pinned and self.start_s is not None,
            urgent_s,
            self.offer_seen,
            False,
            None,
            *self.place,
        )

    def options(
        self, setting: Setting, told: Declaration, round_: Round, accepted: int
    ) -> Window | None:
        """None if there is nothing to choose, or if it holds a start outside its window."""
        grid = _grid(*round_.grid)
        window = self.window(setting, grid, grid.time_s(round_.earliest))
        if not (window.shape.mean_w and window.first <= window.last):
            return None
        return window if accepted < 0 or window.first <= accepted <= window.last else None

    def consider(
        self, offer: Offer, setting: Setting, grid: Grid, now_s: float, random: Random
    ) -> None:
        self.offer_seen = offer.number
        if self.start_s is not None and (self.pinned or self.has_begun(setting, now_s)):
            return
        if offer.verdict == Verdict.GRANTED and not self.suits(offer.start_s, setting, grid, now_s):
            return
        self.start_s = offer.start_s if offer.verdict == Verdict.GRANTED else None
        self._accept(offer, setting, now_s)

    def suits(self, start_s: float | None, setting: Setting, grid: Grid, now_s: float) -> bool:
        window = self.window(setting, grid, now_s)
        if start_s is None or not window.shape:
            return start_s is None and not window.shape
        if not setting.live:
            slot = grid.floor(start_s)
            return grid.time_s(slot) == start_s and window.first <= slot <= window.last
        plug_in_s, deadline_s = self.stay_s(setting, now_s)
        earliest_s = max(plug_in_s, now_s)
        latest_s = max(self._latest_s(deadline_s), earliest_s + LATE_S)
        slack_s = abs(self._offset_s(setting))
        return max(plug_in_s - slack_s, now_s - LATE_S) <= start_s <= latest_s + 1e-3

    def update(self, request: Request, setting: Setting, now_s: float, random: Random) -> None:
        old, self.request, grid = self.request, request, setting.grid
        same_charge = replace(old, plug_in=request.plug_in, deadline=request.deadline) == request
        suits = same_charge and grid and self.suits(self.start_s, setting, grid, now_s)
        self._restart(
            self.start_s if suits or self.has_begun(setting, now_s) else None, now_s, random
        )

    def may_change_alone(self, now_s: float) -> bool:
        return EvState.may_change_alone(self, now_s) and (self.start_s or 0) >= now_s + LEAD_S

    def relink(self, setting: Setting, now_s: float, random: Random) -> bool:
        late = self.origin == Origin.FALLBACK and (self.start_s or 0) > now_s + LEAD_S
        if hopes := late and not self.pinned and self.plan(setting).status == Status.SHORT:
            self._restart(None, now_s, random)  # There may be room sooner.
        return hopes

    def fall_back(self, setting: Setting, now_s: float, random: Random) -> None:
        if self.has_lapsed(setting):
            self.verdict, self.origin = Verdict.GRANTED, Origin.FALLBACK
            return
        plug_in_s, deadline_s = self.stay_s(setting, now_s)
        earliest_s = max(plug_in_s, now_s)
        grid = setting.grid or USUAL_GRID
        first, last = grid.ceil(earliest_s), grid.floor(self._latest_s(deadline_s))
        start_s = grid.time_s(random.randint(first, last)) if first <= last else earliest_s
        self.take_own(Charge(float(start_s), ()), setting, now_s, random)

    def charge_now(self, setting: Setting, now_s: float, random: Random) -> None:
        if not self.has_begun(setting, now_s):
            self._restart(now_s, now_s, random)
            self.origin = Origin.IMMEDIATE

    def meter(
        self, power_kw: float, energy_kwh: float, setting: Setting, now_s: float, random: Random
    ) -> bool:
        before = self.revision, self.metered
        self._heed(power_kw, energy_kwh, setting, now_s, random)
        return (self.revision, self.metered) != before

    def drawn(self, setting: Setting, grid: Grid) -> list[Period]:
        if self.start_s is None or not (shape := self.live_shape(setting, grid.slot_s)):
            return []
        return [(grid.floor(self.start_s), grid.ceil(self.start_s) + len(shape), shape.peak_w)]

    def plan(self, setting: Setting) -> Plan:
        request, energy_kwh, powers = self.request, self._delivered_kwh(setting), []
        if (start_s := self.start_s) is not None:
            seconds = self.metered[1] if self.metered else shapes.duration_s(request, energy_kwh)
            powers = [(start_s + after_s, kw) for after_s, kw in shapes.steps(request, seconds)]
            powers.append((start_s + seconds, 0.0))
        status = Status.SHORT if request.energy_kwh - energy_kwh > 1e-6 else Status.SCHEDULED
        return self._plan(setting, status, energy_kwh, powers)

    def _follow(self, charge: Charge | None, setting: Setting, now_s: float) -> None:
        self.start_s, self.metered = charge.start_s if charge else None, None

    def _restart(self, start_s: float | None, now_s: float, random: Random) -> None:
        self.start_s, self.metered = start_s, None
        self.revise(now_s, random)

    def _heed(
        self, power_kw: float, energy_kwh: float, setting: Setting, now_s: float, random: Random
    ) -> None:
        drawing = power_kw > IDLE_KW
        if self.start_s is None or now_s < self.start_s - START_GRACE_S:
            self.early_kwh = energy_kwh
            if drawing:
                self.charge_now(setting, now_s, random)
            return
        elapsed_s = now_s - self.start_s
        missing_kwh = self.request.energy_kwh - energy_kwh
        if not drawing and elapsed_s < self.request.start_delay_s + START_GRACE_S:
            return
        if (
            not drawing
            and not self.metered
            and energy_kwh - self.early_kwh < min(IDLE_KWH, missing_kwh)
        ):
            self._restart(None, now_s, random)
            return
        slot_s = setting.grid.slot_s if setting.grid else 900
        # A tapering car would seem to need for ever, so its pace has a floor.
        left_s = missing_kwh / max(power_kw, self.request.power_kw / 4) * 3600
        seconds = elapsed_s + (max(left_s, 60) if drawing else 0)
        seconds = min(max(seconds, 1), (MAX_SLOTS - 1) * slot_s)
        planned_s = shapes.duration_s(self.request, self.request.energy_kwh)
        known_s = self.metered[1] if self.metered else planned_s
        resized = math.ceil(seconds / slot_s) != math.ceil(known_s / slot_s)
        if resized and (drawing or seconds < known_s):
            self.metered = self.request.power_kw, seconds

    def _fit(self, grid: Grid) -> Window:
        """Its window on a fixed horizon, which is asked for at each step of the way to a plan."""
        if not (self._fitted and self._fitted[0] is self.request and self._fitted[1] == grid):
            self._fitted = self.request, grid, shapes.window(self.request, grid)
        return self._fitted[2]

    def _latest_s(self, deadline_s: float) -> float:
        duration_s = shapes.duration_s(self.request, self.request.energy_kwh)
        return deadline_s - duration_s - self.request.start_delay_s

    def _delivered_kwh(self, setting: Setting) -> float:
        if self.start_s is None:
            return 0.0
        if setting.grid and not self._on_clock(setting):
            return self._fit(setting.grid).energy_kwh
        own_start_s = self.start_s - self._offset_s(setting)
        return shapes.energy_within(self.request, self.request.deadline.timestamp() - own_start_s)


_FIELDS = attrgetter(*FixedEv.__match_args__)
_grid = lru_cache(maxsize=1)(Grid)
