"""A car whose profile is its whole plan, in whole amperes. It counts at what its charger holds."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime

from valleyfill_client import Ev, GatewayError, Plan, Request
from valleyfill_client.machine.intake import DRIFT_WH
from valleyfill_client.ocpp import schedule
from valleyfill_client.ocpp.commands import Commands
from valleyfill_client.ocpp.limit import AHEAD_S
from valleyfill_client.ocpp.lowerings import Lowerings
from valleyfill_client.ocpp.profiles import Profiles
from valleyfill_client.ocpp.schedule import Schedule
from valleyfill_client.ocpp.stay import Stay
from valleyfill_client.ocpp.store import Store
from valleyfill_client.ocpp.supply import Supply
from valleyfill_client.ocpp.transaction import Transaction
from valleyfill_core.request import MAX_ENERGY_KWH, THROTTLE_RANGES

LAST_IN_LINE, _ = THROTTLE_RANGES["priority"]
_, MOST_PAUSES = THROTTLE_RANGES["max_pauses"]
GO_ON_S = 3600
"""A car that outlasts a default is given this long at a time."""
LEAD_S = 60
"""It is given that this early, so that it need not stop."""
SECOND_CHANCE_S = 1800.0
"""A car that seems full may only be pausing. It is offered power again, ever more rarely."""
SOON_S = 60


def throttled(request: Request, supply: Supply, most_kw: float) -> Request:
    return replace(
        request, power_kw=most_kw, min_power_kw=supply.least_kw, power_step_kw=supply.kw_per_a
    )


class ThrottledStay(Stay):
    def __init__(
        self,
        transaction: Transaction,
        ev: Ev,
        profiles: Profiles,
        store: Store,
        clock: Callable[[], float],
        lowerings: Lowerings,
    ) -> None:
        super().__init__(transaction, ev, profiles, store, clock)
        self._lowerings = lowerings
        self._held: Schedule = ()
        self._unfilled: Request | None = None
        """What a car that seems full had asked for."""
        self._chance_s, self._chances = math.inf, 0
        self._reviewed: Plan | None = None
        self._count_default()

    def change(self, energy_kwh: float | None = None, departure: datetime | None = None) -> None:
        super().change(energy_kwh, departure)
        self._unfilled = None

    @property
    def seems_full(self) -> bool:
        return self._unfilled is not None

    @property
    def request(self) -> Request:
        request = self._unfilled or self._ev.request
        if request.priority == LAST_IN_LINE and not self.transaction.knows_energy:
            energy_kwh = max(self._meter.energy_kwh, self._profiles.settings.energy_kwh)
            request = replace(request, energy_kwh=energy_kwh)
        return replace(request, priority=1.0)

    def _paced(self, request: Request) -> Request:
        hurries, usual_kwh = self.transaction.hurries, self._profiles.settings.first_kwh
        return replace(request, first_kwh=request.energy_kwh if hurries else usual_kwh)

    def _wanted(self, plan: Plan, now_s: float) -> Schedule:
        return schedule.tidied([(0, 0), *((time.timestamp(), kw) for time, kw in plan.profile)])

    def _stopgap(self, now_s: float) -> Schedule:
        """The safe current, if the charger has no default profile that says so."""
        if self._profiles.default_kw is not None or self.transaction.has_profile:
            return ()
        safe_a = self._profiles.settings.safe_current_a
        return schedule.constant(safe_a * self.transaction.supply.kw_per_a)

    def _accepted(self, held: Schedule, until_s: float) -> None:
        afterwards = [(until_s, self._profiles.idle_kw)] if until_s < math.inf else []
        self._held = schedule.tidied([*held, *afterwards])
        self._watch.tell(self._held)
        self._confirm(self._held)

    def _kept(self, wanted: Schedule) -> None:
        """A charge that ends within the same minute makes no difference."""
        exact = self._renew_s == math.inf
        self._confirm(schedule.lowest(self._held, wanted) if exact else self._held)

    async def _bear_refusal(self, commands: Commands, wanted: Schedule) -> float:
        """The gateway counts whatever the charger may hold, until a profile is confirmed."""
        return math.inf

    async def _coast(self) -> None:
        """Pinned, it counts at the profile that its charger holds."""

    def _powered(self, request: Request, most_kw: float) -> Request:
        return throttled(request, self.transaction.supply, most_kw)

    def _heeds_meter(self, now_s: float) -> bool:
        return True

    def _usable_kw(self, power_kw: float) -> float:
        return self.transaction.supply.usable_kw(power_kw, whole_amperes=True)

    def _heed(self, power_kw: float, now_s: float) -> None:
        told = self._watch.told
        super()._heed(power_kw, now_s)
        if self._watch.told != told:  # Its profile turns out to allow more than was thought.
            self._held = schedule.since(self._watch.told, now_s)
            self._confirm(self._held)

    async def _learn_limit(self, commands: Commands) -> None:
        await super()._learn_limit(commands)
        self._count_default()

    async def _send(self, commands: Commands, wanted: Schedule) -> None:
        now_s, held = self._clock(), self._held or schedule.constant(self._profiles.idle_kw)
        plan = self.plan
        times_s = [now_s, *(t for t, _ in (*held, *wanted) if now_s < t < now_s + SOON_S)]
        if any(schedule.at(wanted, t) < schedule.at(held, t) for t in times_s):
            with self._lowerings.under_way():
                await super()._send(commands, wanted)
        elif await self._lowerings.delay_raise() or self.plan != plan:
            self._news.set()
        else:
            await super()._send(commands, wanted)

    def _review(self, now_s: float) -> None:
        watch, request = self._watch, self._ev.request
        if self._unfilled:
            if now_s >= self._chance_s:
                request, self._unfilled = self._unfilled, None
                self._ask(replace(request, max_pauses=_more_pauses(request, 1)))
        elif watch.is_full(now_s) or (self._was_woken and watch.is_asleep(now_s)):
            self._unfilled, self._was_woken = request, True
            self._chance_s = now_s + SECOND_CHANCE_S * 2**self._chances
            self._chances += 1
            self._ask(replace(request, energy_kwh=min(request.energy_kwh, self._meter.energy_kwh)))
        elif self.plan and self._outlasts_a_default(self.plan, request, now_s):
            self._go_on(request, now_s)

    def _outlasts_a_default(self, plan: Plan, request: Request, now_s: float) -> bool:
        transaction, soon_s = self.transaction, now_s + LEAD_S
        if self._reviewed == plan:  # Its last change has yet to show in the plan.
            return False
        is_late = soon_s >= request.deadline.timestamp()
        has_ended = not plan.profile or plan.profile[-1][0].timestamp() <= soon_s
        is_served = has_ended and plan.energy_kwh >= request.energy_kwh - DRIFT_WH / 1000
        if (is_served and transaction.knows_energy) or (is_late and transaction.knows_departure):
            return False
        return is_late or is_served

    def _go_on(self, request: Request, now_s: float) -> None:
        """In whatever room is spare. It asks for all that it could take, so as not to wait."""
        self._reviewed, deadline_s = self.plan, request.deadline.timestamp()
        if not self.transaction.knows_departure:
            deadline_s = max(deadline_s, now_s + GO_ON_S)
        energy_kwh = request.energy_kwh
        if not self.transaction.knows_energy:
            so_far_kwh = max(self._meter.energy_kwh, self.plan.energy_kwh if self.plan else 0)
            more_kwh = request.power_kw * (deadline_s - now_s) / 3600
            energy_kwh = min(so_far_kwh + more_kwh, MAX_ENERGY_KWH)
        self._ask(
            replace(
                request,
                deadline=datetime.fromtimestamp(deadline_s, UTC),
                energy_kwh=energy_kwh,
                priority=LAST_IN_LINE,
                max_pauses=_more_pauses(request, 1 + self._profiles.settings.max_pauses),
            )
        )

    def _count_default(self) -> None:
        if not self.transaction.has_profile:
            with suppress(GatewayError):
                self._confirm(schedule.constant(self._profiles.idle_kw))

    def _confirm(self, held: Schedule) -> None:
        now_s = self._clock()
        steps = schedule.since(held, now_s)
        steps = schedule.tidied([*steps, (max(steps[-1][0], now_s) + AHEAD_S, 0)])
        self._ev._confirm((datetime.fromtimestamp(time_s, UTC), kw) for time_s, kw in steps)


def _more_pauses(request: Request, count: int) -> int:
    return min(request.max_pauses + count, int(MOST_PAUSES))
