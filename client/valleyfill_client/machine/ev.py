"""One EV as its gateway knows it: its request, the start that it is acting on, and its rules.

Times ending in `_s` are on the transformer's clock. The request and the plan are on the gateway's.
"""

import math
from dataclasses import dataclass, field
from datetime import datetime
from operator import attrgetter
from random import Random

from valleyfill_client.plan import Origin, Plan, Status
from valleyfill_core import shape as shapes
from valleyfill_core.grid import MAX_SLOTS, Grid
from valleyfill_core.request import Request
from valleyfill_core.shape import Shape, Window
from valleyfill_protos.messages import Declaration, Offer, Room, Verdict

LATE_S = 30.0
"""An offered start may lie this far back, and still be taken."""
PATIENCE_S = 60.0
"""How long an EV with time to spare waits for a lost transformer."""
LEAST_PATIENCE_S = 15.0
"""How long even an EV with none does."""
START_GRACE_S = 300.0
"""How long after its start an EV may draw nothing before it counts as not started."""
IDLE_KW = 0.1
IDLE_KWH = 0.1
OWN_HOLD_S = 900.0
LONGEST_HOLD_S = 3 * 86_400
LAPSED_S = 900.0
"""A stay that ended this long before it was asked for gets no charge."""


@dataclass(frozen=True, slots=True)
class Setting:
    """What a gateway knows of its transformer."""

    grid: Grid | None = None
    live: bool = True
    offset_s: float = 0.0
    """The transformer's clock less the gateway's."""
    room: Room | None = None
    """What the limit last left this gateway."""
    room_origin_s: int = 0
    """When the room's first slot begins."""


@dataclass(eq=False, slots=True)
class EvState:
    request: Request
    revision: int
    waiting_since_s: float
    start_s: float | None = None
    origin: Origin = Origin.TRANSFORMER
    verdict: Verdict | None = None
    hold_until_s: float | None = None
    offer_seen: int = 0
    pinned: bool = False
    metered: tuple[float, float] | None = None
    """The power in kW and the duration that its meter suggests, where that is not the plan's."""
    early_kwh: float = 0.0
    """What its meter showed before the start, as from a moment's charging at plug-in."""
    stepped_s: float = 0.0
    """How far the gateway's clock has been set on since the request's times were given."""
    _fitted: tuple[Request, Grid, Window] | None = field(default=None, repr=False)

    def copy(self) -> "EvState":
        return EvState(*_FIELDS(self))

    def shift(self, step_s: float, grid: Grid | None) -> None:
        """Keep its plan at its place in real time, as the transformer's clock steps."""
        if self.hold_until_s is not None:
            self.hold_until_s += step_s
        if self.start_s is not None:
            self.start_s = start_s = max(0, self.start_s + step_s)
            # A start that is off a boundary by the error of measuring would take a slot more.
            if grid and abs((edge_s := grid.time_s(grid.ceil(start_s - 2))) - start_s) <= 2:
                self.start_s = float(edge_s)

    def revise(self, revision: int, now_s: float, start_s: float | None = None) -> None:
        """Void every offer so far."""
        self.revision, self.waiting_since_s, self.start_s = revision, now_s, start_s
        self.verdict = self.hold_until_s = self.metered = None
        if start_s is None:
            self.origin = Origin.TRANSFORMER

    def has_begun(self, setting: Setting, now_s: float) -> bool:
        return self._on_clock(setting) and self.start_s is not None and self.start_s <= now_s

    def stay_s(self, setting: Setting, now_s: float) -> tuple[float, float]:
        """The plug-in time and the deadline.

        Where the two clocks differ, the request may be meant by either. The car must be ready by
        both, and is there once either says so.
        """
        plug_in_s, deadline_s = self.request.plug_in.timestamp(), self.request.deadline.timestamp()
        offset_s = self._offset_s(setting)
        early_s, there = min(0, offset_s), plug_in_s <= now_s
        return plug_in_s + (early_s if there else offset_s), deadline_s + early_s

    def has_lapsed(self, setting: Setting) -> bool:
        """Whether its stay was long over when it asked, by both clocks."""
        deadline_s = self.request.deadline.timestamp() + max(0, self._offset_s(setting))
        return self.start_s is None and deadline_s < self.waiting_since_s - LAPSED_S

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
        """What the transformer is told. None while the EV is of no concern to it."""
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
        )

    def consider(self, offer: Offer, setting: Setting, grid: Grid, now_s: float) -> None:
        """Take an offer or decline it. Either way it is acknowledged."""
        self.offer_seen = offer.number
        if self.start_s is not None and (self.pinned or self.has_begun(setting, now_s)):
            return
        if offer.verdict == Verdict.GRANTED and not self.suits(offer.start_s, setting, grid, now_s):
            return
        self.verdict, self.origin = offer.verdict, Origin.TRANSFORMER
        self.start_s = offer.start_s if offer.verdict == Verdict.GRANTED else None
        self.hold_until_s = None
        if offer.verdict == Verdict.UNPLACED and setting.live:
            self.hold_until_s = min(offer.hold_until_s or now_s, now_s + LONGEST_HOLD_S)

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

    def fallback_due_s(self, setting: Setting, now_s: float, unlinked_s: float | None) -> float:
        """When it stops waiting for a plan. `unlinked_s` is when the link was lost, if it is."""
        if self.start_s is not None or self.verdict == Verdict.GRANTED:
            return math.inf
        if self.hold_until_s is not None:
            # The hold is there to keep the limit, and a known room does that better.
            if setting.room and unlinked_s is not None and self.origin == Origin.TRANSFORMER:
                return min(self.hold_until_s, unlinked_s + LEAST_PATIENCE_S)
            return self.hold_until_s
        plug_in_s, deadline_s = self.stay_s(setting, now_s)
        never_live = setting.grid is None or not setting.live
        if self.verdict == Verdict.UNPLACED or (never_live and deadline_s <= self.waiting_since_s):
            return math.inf
        # A transformer can be there and yet commit nothing, as when its disk is full.
        due_s = self._latest_s(deadline_s) - PATIENCE_S
        if unlinked_s is None:
            return max(due_s, self.waiting_since_s + PATIENCE_S) if setting.live else math.inf
        since_s = max(self.waiting_since_s, unlinked_s)
        due_s = min(due_s, max(plug_in_s - PATIENCE_S, since_s + PATIENCE_S))
        # A link that comes and goes must not put this off for ever.
        return max(due_s, min(since_s + LEAST_PATIENCE_S, self.waiting_since_s + PATIENCE_S))

    def fall_back(self, setting: Setting, now_s: float, random: Random) -> None:
        """With no room to go by, take a random feasible start, so that cars do not herd."""
        if self.has_lapsed(setting):
            self.verdict, self.origin = Verdict.GRANTED, Origin.FALLBACK
            return
        plug_in_s, deadline_s = self.stay_s(setting, now_s)
        earliest_s = max(plug_in_s, now_s)
        grid = setting.grid or Grid(0, 900, MAX_SLOTS)
        first, last = grid.ceil(earliest_s), grid.floor(self._latest_s(deadline_s))
        start_s = grid.time_s(random.randint(first, last)) if first <= last else earliest_s
        self.take_own(float(start_s), now_s, random)

    def take_own(self, start_s: float | None, now_s: float, random: Random) -> None:
        """Act on a start that no transformer gave, or with none, wait for room."""
        if (start_s, self.start_s) != (None, None):
            self.revise(random.getrandbits(64), now_s, start_s)
        if start_s is None:
            self.verdict, self.hold_until_s = Verdict.UNPLACED, now_s + OWN_HOLD_S
        self.origin = Origin.FALLBACK

    def charge_now(self, now_s: float, random: Random) -> None:
        self.revise(random.getrandbits(64), now_s, now_s)
        self.origin = Origin.IMMEDIATE

    def meter(
        self, power_kw: float, energy_kwh: float, setting: Setting, now_s: float, random: Random
    ) -> None:
        """Bring the plan in line with a reading: the power now, and the energy since plug-in."""
        drawing = power_kw > IDLE_KW
        if self.start_s is None or now_s < self.start_s - START_GRACE_S:
            self.early_kwh = energy_kwh
            if drawing:
                self.charge_now(now_s, random)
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
            self.revise(random.getrandbits(64), now_s)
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

    def plan(self, setting: Setting) -> Plan:
        request, energy_kwh = self.request, self._delivered_kwh(setting)
        short_kwh = request.energy_kwh - energy_kwh
        start = end = None
        if self.start_s is not None:
            seconds = self.metered[1] if self.metered else shapes.duration_s(request, energy_kwh)
            start = self._local(self.start_s, setting)
            end = self._local(self.start_s + seconds, setting)
        if self.start_s is not None or self.verdict == Verdict.GRANTED:
            status = Status.SHORT if short_kwh > 1e-6 else Status.SCHEDULED
        else:
            status = _STATUS.get(self.verdict, Status.WAITING)
        hold = None if self.hold_until_s is None else self._local(self.hold_until_s, setting)
        power_kw = request.power_kw
        return Plan(
            request.ev_id, status, start, end, power_kw, energy_kwh, short_kwh, self.origin, hold
        )

    def _fit(self, grid: Grid) -> Window:
        """Its window on a fixed horizon, which is asked for at each step of the way to a plan."""
        if not (self._fitted and self._fitted[0] is self.request and self._fitted[1] == grid):
            self._fitted = self.request, grid, shapes.window(self.request, grid)
        return self._fitted[2]

    def _offset_s(self, setting: Setting) -> float:
        """The transformer's clock, less the gateway's as it was when the request was made."""
        return setting.offset_s + self.stepped_s

    def _on_clock(self, setting: Setting) -> bool:
        """False for a plan on a fixed horizon, which knows no present."""
        return setting.live or self.origin != Origin.TRANSFORMER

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

    def _local(self, time_s: float, setting: Setting) -> datetime:
        return datetime.fromtimestamp(time_s - setting.offset_s, self.request.plug_in.tzinfo)


_FIELDS = attrgetter(*EvState.__match_args__)
_STATUS: dict[Verdict | None, Status] = {
    Verdict.UNPLACED: Status.UNPLACED,
    Verdict.DROPPED: Status.DROPPED,
}
