"""A throttled EV on a gateway. It follows orders, which can change while it charges."""

import math
from dataclasses import dataclass, field, replace
from operator import attrgetter
from random import Random
from typing import Self

from valleyfill_client.machine import alone, orders
from valleyfill_client.machine.ev import USUAL_GRID, EvState, Setting
from valleyfill_client.machine.heeded import Heeded
from valleyfill_client.machine.intake import DRIFT_WH, Intake, is_drift
from valleyfill_client.machine.orders import Orders
from valleyfill_client.machine.stay import CRUMB_WH, Stay
from valleyfill_client.plan import Origin, Plan, Status
from valleyfill_core import throttle
from valleyfill_core.ev.spans import Span
from valleyfill_core.grid import MAX_SLOTS, Grid
from valleyfill_core.request import Request
from valleyfill_core.shape import Period, Shape
from valleyfill_protos.messages import Charge, Declaration, Offer, Round, Terms, Verdict

HASTE = 20.0
"""One that is to finish early may leave earlier still, so it leans toward the start of its stay."""


@dataclass(eq=False, slots=True)
class ThrottledEv(EvState):
    """`start_s` is when its standing profile begins, and None once that has run."""

    orders: Orders = ()
    asked_s: float | None = None
    """When the request was made, once `waiting_since_s` has moved on from that."""
    drift_wh: float = 0.0
    """What its meter shows beyond what the orders gave."""
    forced_stops: int = 0
    intake: Intake = field(default_factory=Intake)
    heeded: Heeded | None = None
    """None unless its host tells which orders the charger has taken."""

    def copy(self) -> Self:
        return type(self)(*_FIELDS(self))

    def declared(self, setting: Setting, grid: Grid, now_s: float) -> Declaration | None:
        stay, (from_s, charge) = self._stay(setting, grid), self._standing(grid)
        lacking_wh = (wanted_wh := stay.wanted_wh) - self._taken_wh(from_s)
        if charge:
            over_s, shape_w = from_s - charge.start_s, charge.shape_w
            lacking_wh -= (sum(shape_w) * grid.slot_s - shape_w[0] * over_s) / 3600
        elif not setting.throttles or self._is_far_off(setting, stay, now_s, lacking_wh):
            return None
        if lacking_wh > -CRUMB_WH and not self._wants_more(setting, stay, now_s):
            lacking_wh = 0.0
        start_s, shape_w = charge or (None, ())
        is_fixed = self.pinned or self.origin == Origin.IMMEDIATE or self.intake.rogue_w > 0
        is_fixed |= self.heeded is not None and self.heeded.due_s is not None
        return Declaration(
            self.request.ev_id,
            self.revision,
            shape_w,
            max(self._most_w(), max(shape_w, default=0)),
            max(0, self.request.energy_kwh * 1000 - wanted_wh),
            start_s,
            charge is not None and (is_fixed or not setting.throttles),
            offer_seen=self.offer_seen,
            throttle=self._terms(wanted_wh, lacking_wh),
            circuit=self.place.circuit,
            phases=self.place.phases,
        )

    def options(
        self, setting: Setting, told: Declaration, round_: Round, accepted: int
    ) -> Span | None:
        return self.span(setting, told, Grid(*round_.grid), round_.past)

    def span(self, setting: Setting, told: Declaration, grid: Grid, past: float) -> Span | None:
        """What it can do once `past` of the grid's first slot is over."""
        request, now_s = self.request, grid.origin_s + past * grid.slot_s
        first, end = self._slots(setting, stay := self._stay(setting, grid), now_s)
        starts = self._starts_left(setting, now_s)
        running = first == 0 and self._runs(setting, now_s)
        if first >= min(end, grid.slots) or not (told.throttle and (starts or running)):
            return None
        over = 0 if told.start_s is None else past - grid.floor(told.start_s)
        own = throttle.declared(told.peak_w, told.throttle, told.shape_w, over, grid.slot_s)
        plug_in_s, deadline_s = request.plug_in.timestamp(), request.deadline.timestamp()
        if self._on_clock(setting):
            plug_in_s, deadline_s = self.stay_s(setting, now_s)
        late = grid.floor(deadline_s - request.finish_early * (deadline_s - plug_in_s))
        haste = (
            HASTE * request.finish_early * grid.slot_s / max(grid.slot_s, deadline_s - plug_in_s)
        )
        last_share = stay.last_share if end <= grid.slots else 1.0
        return Span(first, min(end, grid.slots), own, starts, running, late, haste, last_share)

    def consider(
        self, offer: Offer, setting: Setting, grid: Grid, now_s: float, random: Random
    ) -> None:
        self.offer_seen, before = offer.number, (self.orders, self.start_s, self.origin)
        if self.start_s is not None and (self.pinned or self.origin == Origin.IMMEDIATE):
            return
        if self.origin == Origin.IMMEDIATE:  # It is full, and hurries on if it turns out not to be.
            self.verdict = Verdict.GRANTED
            return
        granted = offer.start_s is not None and any(offer.shape_w)
        if offer.verdict == Verdict.GRANTED and not granted:
            if self.start_s is None and not self._wants_more(
                setting, self._stay(setting, grid), now_s
            ):
                self._accept(offer, setting, now_s)
            return
        if not setting.live:
            self.orders, self.origin = (), Origin.TRANSFORMER
        self._follow(Charge(offer.start_s or 0, offer.shape_w) if granted else None, setting, now_s)
        # Time may have overtaken the offer, so that it would now pause the EV once too often.
        if surplus_s := orders.starts_s(self.orders)[self._most_starts() :]:
            self._set(orders.until(self.orders, max(now_s, surplus_s[0])), setting, now_s)
        self._accept(offer, setting, now_s)
        is_stopped = offer.forced and self._is_cut_off(setting, grid, now_s)
        if surplus_s and not is_stopped and not offer.forced:
            self.orders, self.start_s, self.origin = before
        self.forced_stops += is_stopped
        self.heeded = self.heeded and self.heeded.offered(self.orders, now_s)
        if surplus_s or is_stopped:
            self._ask_again(now_s, random)

    def update(self, request: Request, setting: Setting, now_s: float, random: Random) -> None:
        old, self.request, self.asked_s = self.request, request, now_s
        self.intake = Intake(rogue_w=self.intake.rogue_w)
        if self.origin == Origin.IMMEDIATE:
            self._hurry(setting, now_s)
        elif self._on_clock(setting) and self.orders and self.orders[0][0] <= now_s:
            self.forced_stops += not self._can_go_on(setting, now_s)
            self._refit(setting, now_s)
        elif request.deadline < old.deadline or replace(old, deadline=request.deadline) != request:
            self._set((), setting, now_s)
        self.revise(now_s, random)

    def charge_now(self, setting: Setting, now_s: float, random: Random) -> None:
        if self.origin != Origin.IMMEDIATE:
            self.orders = self.orders if self._on_clock(setting) else ()
            self.origin, self.intake = Origin.IMMEDIATE, Intake()
            self._hurry(setting, now_s)
            self._ask_again(now_s, random)

    def meter(
        self, power_kw: float, energy_kwh: float, setting: Setting, now_s: float, random: Random
    ) -> bool:
        if not self._on_clock(setting):
            return False
        off_wh = energy_kwh * 1000 - self._taken_wh(now_s)
        rest_wh = (self.request.energy_kwh - energy_kwh) * 1000
        if drifted := is_drift(off_wh, rest_wh):
            # Its orders may have ended only because they took it for full.
            has_ended = self.start_s is None and self._is_full(self._stay(setting))
            misled = has_ended and off_wh < -DRIFT_WH
            self.forced_stops += misled and not self._starts_left(setting, now_s)
            self.drift_wh, was_end = self.drift_wh + off_wh, self.orders[-1:]
            (self._hurry if self.origin == Origin.IMMEDIATE else self._refit)(setting, now_s)
            if misled or (self.start_s is None and self.orders[-1:] != was_end):
                self._ask_again(now_s, random)
        return self._heed(power_kw * 1000, setting, now_s, random) or drifted

    def confirm(self, taken: Orders, now_s: float) -> bool:
        """Its charger now follows these orders, which need not be its newest. True if news."""
        was, self.heeded = (
            self.heeded,
            (self.heeded or Heeded()).confirmed(taken, self.orders, now_s),
        )
        return was is None or self.heeded != replace(was, stale=orders.since(was.stale, now_s))

    def is_silent(self, now_s: float) -> bool:
        return self.heeded is not None and now_s + orders.HAIR_S < (self.heeded.due_s or 0)

    def tick(self, setting: Setting, now_s: float, random: Random) -> bool:
        was, self.heeded = self.heeded, self.heeded and self.heeded.by(self.orders, now_s)
        return self._tick(setting, now_s, random) or self.heeded != was

    def _tick(self, setting: Setting, now_s: float, random: Random) -> bool:
        doubt, soon_s = self.intake.doubt, now_s + orders.HAIR_S
        is_due = doubt and soon_s >= doubt[1]
        heeded = bool(
            doubt and is_due and self._heed(doubt[0], setting, max(now_s, doubt[1]), random)
        )
        if self.hold_until_s and not self._wants_more(setting, self._stay(setting), now_s):
            self.hold_until_s = None  # Nobody renews it, and there is nothing to fall back on.
            return True
        if self.start_s is None and (rest := orders.since(self.orders, soon_s)):
            # A clock that was ahead has taken them for over.
            self.start_s, self.waiting_since_s = rest[0][0], min(now_s, self.waiting_since_s)
            return True
        if not self._on_clock(setting) or self.start_s is None or soon_s < self._counted()[-1][0]:
            return heeded
        self.start_s, self.waiting_since_s, self.asked_s = None, now_s, self._asked_s()
        self.intake = Intake(self.intake.most_w)
        wants_more = self._wants_more(setting, self._stay(setting), now_s)
        self.verdict = None if wants_more and self._starts_left(setting, now_s) else Verdict.GRANTED
        return True

    def tick_s(self, setting: Setting, now_s: float) -> float:
        if not self._on_clock(setting):
            return math.inf
        end_s = (
            self._counted()[-1][0]
            if self.start_s is not None
            else self._last_call_s(setting, now_s)
        )
        end_s = min(end_s, self.heeded.tick_s(now_s)) if self.heeded else end_s
        return min(end_s, self.intake.doubt[1] if self.intake.doubt else math.inf)

    def shift(self, step_s: float, grid: Grid | None) -> None:
        was_s = self.start_s
        EvState.shift(self, step_s, grid)
        if grid and abs(step_s - (whole_s := round(step_s / grid.slot_s) * grid.slot_s)) <= 2:
            step_s = whole_s
        self.orders = tuple((max(0, time_s + step_s), watts) for time_s, watts in self.orders)
        self.start_s = None if was_s is None else max(0, was_s + step_s)
        self.asked_s = self.asked_s and self.asked_s + step_s
        self.heeded = self.heeded and self.heeded.shifted(step_s)
        self.intake = replace(self.intake, doubt=None)

    def revise(self, now_s: float, random: Random) -> None:
        self.asked_s, origin = self._asked_s(), self.origin
        EvState.revise(self, now_s, random)
        if self.orders:
            self.origin = origin

    def may_change_alone(self, now_s: float) -> bool:
        return EvState.may_change_alone(self, now_s) and not self.intake.rogue_w

    def fall_back(self, setting: Setting, now_s: float, random: Random) -> None:
        grid = (setting.grid or USUAL_GRID).rolled_to(now_s)
        self.origin = Origin.FALLBACK
        grid = replace(grid, slots=min(MAX_SLOTS, max(1, self._stay(setting, grid).end)))
        span = self.span_alone(setting, grid, now_s)
        if charge := span and alone.profiles([span], grid, now_s, None, random.random())[0]:
            self.take_own(charge, setting, now_s, random)
        else:
            self.verdict, self.hold_until_s = Verdict.GRANTED, None

    def take_own(
        self, charge: Charge | None, setting: Setting, now_s: float, random: Random
    ) -> None:
        EvState.take_own(self, charge, setting, now_s, random)
        if self.start_s is None and not self._wants_more(setting, self._stay(setting), now_s):
            self.verdict, self.hold_until_s = Verdict.GRANTED, None

    def ordered_wh(self, now_s: float) -> float:
        """What its orders have yet to give."""
        return self._taken_wh(math.inf) - self._taken_wh(now_s)

    def span_alone(self, setting: Setting, grid: Grid, now_s: float) -> Span | None:
        """What it could do from now on, if it gave up its plan. The grid begins with this slot."""
        free, setting = self.copy(), replace(setting, live=True, throttles=True)
        free.heeded = None
        free._follow(None, setting, now_s)
        told = free.declared(setting, grid, now_s)
        past = (now_s - grid.origin_s) / grid.slot_s
        return free.span(setting, told, grid, past) if told and told.wants_energy else None

    def drawn(self, setting: Setting, grid: Grid) -> list[Period]:
        if not (charge := self._standing(grid)[1]):
            return []
        most_w, start = max(self._most_w(), *charge.shape_w), grid.floor(charge.start_s)
        last_w = throttle.last_w(charge.shape_w[-1], most_w, self._terms())
        periods = Shape(charge.shape_w, most_w, last_w).periods()
        return [(start + first, start + end, watts) for first, end, watts in periods]

    def plan(self, setting: Setting) -> Plan:
        asked_wh, status = self.request.energy_kwh * 1000, Status.SCHEDULED
        deadline_s = self.request.deadline.timestamp() + self._offset_s(setting)
        energy_wh = max(0, self._taken_wh(deadline_s if self._on_clock(setting) else math.inf))
        if energy_wh < asked_wh - CRUMB_WH or not energy_wh:
            is_free = self.origin == Origin.IMMEDIATE or self._is_full(self._stay(setting))
            status = Status.CURTAILED if not is_free else Status.SHORT if asked_wh else status
        energy_kwh = self.request.energy_kwh if status == Status.SCHEDULED else energy_wh / 1000
        return self._plan(setting, status, energy_kwh, [(s, w / 1000) for s, w in self.orders])

    def _follow(self, charge: Charge | None, setting: Setting, now_s: float) -> None:
        slot_s, later = (setting.grid or USUAL_GRID).slot_s, Orders()
        now_s = now_s if self._on_clock(setting) else 0
        if charge:
            later = orders.of_charge(charge, slot_s, now_s, self._most_w(), self._terms())
        self._set(orders.spliced(self.orders, now_s, later), setting, now_s)

    def _set(self, wanted: Orders, setting: Setting, now_s: float) -> None:
        """From now on, no more of these orders than its stay and its battery allow."""
        grid, room_wh = setting.grid or USUAL_GRID, self.request.energy_kwh * 1000 - self.drift_wh
        if not self._on_clock(setting):
            now_s = 0
        elif self.origin != Origin.IMMEDIATE:
            wanted = orders.until(wanted, max(now_s, self.stay_s(setting, now_s)[1]))
        if orders.energy_wh(wanted) > room_wh + 2 * max(1, grid.slot_hours):
            wanted = orders.filled(wanted, max(room_wh, orders.energy_wh(wanted, now_s)))
        self.heeded = self.heeded and self.heeded.replacing(self.orders, wanted, now_s)
        self.orders, rest = wanted, orders.since(wanted, now_s)
        self.start_s = now_s if self.intake.rogue_w else rest[0][0] if rest else None

    def _refit(self, setting: Setting, now_s: float) -> None:
        """Keep its orders to what it now can and wants to draw. That only ever lowers them."""
        lowered = orders.lowered(self.orders, self._most_w(), self._terms())
        self._set(orders.spliced(self.orders, now_s, lowered), setting, now_s)

    def _hurry(self, setting: Setting, now_s: float) -> None:
        longest_s = (MAX_SLOTS - 1) * (setting.grid or USUAL_GRID).slot_s
        full = (now_s, round(self.request.power_kw * 1000)), (now_s + longest_s, 0)
        self._set(orders.spliced(self.orders, now_s, full), setting, now_s)

    def _heed(self, read_w: float, setting: Setting, now_s: float, random: Random) -> bool:
        was = self.intake
        self.intake = was.after(read_w, self.orders, self._terms().least_w, now_s)
        if self.origin == Origin.IMMEDIATE or not (self.orders or self.verdict or was.rogue_w):
            self.intake = Intake()
        now = self.intake
        if (now.most_w, now.rogue_w) == (was.most_w, was.rogue_w):
            return (now.doubt is None) != (was.doubt is None)
        self._refit(setting, now_s)
        if now.most_w is None:  # It has a new claim on the room.
            self._ask_again(now_s, random)
        return True

    def _ask_again(self, now_s: float, random: Random) -> None:
        """A new revision calls for a negotiation. What it was told holds meanwhile."""
        told = self.verdict, self.hold_until_s
        self.revise(now_s, random)
        if not self.orders:
            self.verdict, self.hold_until_s = told

    def _counted(self) -> Orders:
        """What it may draw from `start_s` on. A car that ignores its orders draws until full."""
        start_s, rogue_w = self.start_s or 0, self.intake.rogue_w
        own = orders.since(self.orders, start_s)
        if not rogue_w:
            return own or ((start_s, 0),)
        rest_wh = self.request.energy_kwh * 1000 - self._taken_wh(start_s)
        end_s = start_s + max(USUAL_GRID.slot_s, rest_wh * 3600 / rogue_w)
        return orders.highest(own, ((start_s, rogue_w), (end_s, 0)))

    def _standing(self, grid: Grid) -> tuple[float, Charge | None]:
        """All that it may draw, and from when on."""
        counted = () if self.start_s is None else self._counted()
        if self.heeded and (stale := self.heeded.stale):
            counted = orders.highest(
                orders.since(self.orders, stale[0][0]), orders.highest(counted, stale)
            )
        if len(counted) < 2:
            return self.start_s or math.inf, None
        most_w = max(self._most_w(), self.intake.rogue_w, *(watts for _, watts in counted))
        return counted[0][0], orders.as_charge(counted, grid, most_w, self._terms())

    def _most_w(self) -> int:
        return self.intake.powers_w(self.request)[2]

    def _terms(self, wanted_wh: float = 0, lacking_wh: float = 0) -> Terms:
        least_w, step_w, _ = self.intake.powers_w(self.request)
        return Terms(
            least_w,
            step_w,
            wanted_wh,
            lacking_wh,
            self.request.priority,
            self.request.first_kwh * 1000,
        )

    def _taken_wh(self, time_s: float) -> float:
        return self.drift_wh + orders.energy_wh(self.orders, time_s)

    def _asked_s(self) -> float:
        return self.waiting_since_s if self.asked_s is None else self.asked_s

    def _stay(self, setting: Setting, grid: Grid | None = None) -> Stay:
        grid = grid or setting.grid or USUAL_GRID
        if not self._on_clock(setting):
            return Stay.on_fixed_horizon(self.request, grid)
        plug_in_s, deadline_s = self.stay_s(setting, asked_s := self._asked_s())
        from_s = asked_s if plug_in_s <= asked_s else grid.time_s(grid.ceil(plug_in_s))
        return Stay(self.request, grid, from_s, deadline_s, self._taken_wh(asked_s))

    def _slots(self, setting: Setting, stay: Stay, now_s: float) -> tuple[int, int]:
        """The first slot that it can use, and the one after the last."""
        grid = stay.grid
        if not stay.on_clock:
            return grid.floor(stay.from_s), stay.end
        plug_in_s, _ = self.stay_s(setting, now_s)
        first = grid.floor(now_s) if plug_in_s <= now_s + 1e-3 else grid.ceil(plug_in_s)
        return max(0, first), stay.end if now_s < stay.deadline_s else grid.floor(stay.deadline_s)

    def _is_full(self, stay: Stay) -> bool:
        return stay.is_filled_by(self._taken_wh(math.inf), bool(self.orders))

    def _wants_more(self, setting: Setting, stay: Stay, now_s: float) -> bool:
        if self._is_full(stay):
            return False
        if self.start_s is not None:
            return True
        first, end = self._slots(setting, stay, now_s)
        return first < end and self._can_go_on(setting, now_s)

    def _is_far_off(self, setting: Setting, stay: Stay, now_s: float, lacking_wh: float) -> bool:
        """Whether its stay is yet to begin, and the horizon holds too little of it."""
        first, end = self._slots(setting, stay, now_s)
        slots = lacking_wh / self._most_w() / stay.grid.slot_hours
        return setting.live and first > 1 and min(end, first + slots) > stay.grid.slots

    def _is_cut_off(self, setting: Setting, grid: Grid, now_s: float) -> bool:
        """Whether it has begun, and its orders end too early and leave it no start."""
        starts_s, stay = orders.starts_s(self.orders), self._stay(setting, grid)
        if not (setting.live and starts_s and starts_s[0] < now_s) or self._is_full(stay):
            return False
        ends_early = grid.ceil(self.orders[-1][0]) < self._slots(setting, stay, now_s)[1]
        return ends_early and len(starts_s) >= self._most_starts()

    def _most_starts(self) -> int:
        return 1 + int(self.request.max_pauses) + self.forced_stops

    def _starts_left(self, setting: Setting, now_s: float) -> int:
        begun_s = orders.starts_s(self.orders) if self._on_clock(setting) else ()
        return max(0, self._most_starts() - sum(start_s < now_s - 1e-3 for start_s in begun_s))

    def _last_call_s(self, setting: Setting, now_s: float) -> float:
        """One that waits for room gives up at its deadline, or once it has stopped for good."""
        if self._runs(setting, now_s) and not self._starts_left(setting, now_s):
            return now_s + 1
        deadline_s = self.stay_s(setting, now_s)[1] + 1e-3
        return deadline_s if deadline_s > now_s + orders.HAIR_S else math.inf

    def _can_go_on(self, setting: Setting, now_s: float) -> bool:
        return self._runs(setting, now_s) or self._starts_left(setting, now_s) > 0

    def _runs(self, setting: Setting, now_s: float) -> bool:
        return self._on_clock(setting) and orders.power_w(self.orders, now_s - 1e-3) > 0

    def _latest_s(self, deadline_s: float) -> float:
        rest_kwh = self.request.energy_kwh - self._taken_wh(math.inf) / 1000
        return deadline_s - rest_kwh / self.request.power_kw * 3600


_FIELDS = attrgetter(*ThrottledEv.__match_args__)
