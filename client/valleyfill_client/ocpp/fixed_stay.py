"""A car that waits for its start, and then draws full power.

Every profile ends in full power, so whatever fails, the car charges.
"""

import asyncio
import math
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime

from valleyfill_client import GatewayError, Plan, Request, Status
from valleyfill_client.ocpp import schedule
from valleyfill_client.ocpp.commands import Commands
from valleyfill_client.ocpp.schedule import Schedule
from valleyfill_client.ocpp.stay import HOLD_S, NAP_S, Contact, Stay
from valleyfill_client.ocpp.watch import exceeds
from valleyfill_core.request import MAX_POWER_KW

DUE_S = 5
"""A start this near is not worth a stop."""
UNRENEWED_HOLD_S = 1800
"""For an unplaced car whose transformer plans a fixed horizon, and so names no hold."""
LEAST_SLACK_S = 1800
"""A car with less to spare may, once its stay is rounded to slots, have to start at once."""
SETTLE_S = 60
"""How long a car may go on drawing after its charger has accepted a stop."""
HURRIED_SLACK_S = 30
"""All that a car in a hurry has to spare, at first."""
LEAST_WIDENING_S = 900


class FixedStay(Stay):
    _settled_s = math.inf
    """From when on readings show how the car follows its profile."""
    _drawn_kw = 0.0
    """By the meter."""
    _is_free = False
    """Its charger refuses profiles, and has been left without one."""

    def attach(self, contact: Contact | None) -> None:
        self._settled_s = math.inf
        with suppress(GatewayError):  # It may have been found in mid-charge.
            if (counted_kw := self._ev.request.power_kw) > self.transaction.supply.power_kw:
                self._drawn_kw = counted_kw
        super().attach(contact)

    @property
    def request(self) -> Request:
        if (departure_s := self.transaction.departure_s) is None:
            return self._ev.request
        return replace(self._ev.request, deadline=datetime.fromtimestamp(departure_s, UTC))

    def hurry(self, hurries: bool) -> None:
        """A change never stops a charge under way, so to take a hurry back is a new plug-in."""
        takes_back = self.transaction.hurries and not hurries and not self.transaction.parked
        if takes_back and self._contact and not self._is_free:
            with suppress(GatewayError):
                request, plan = self.request, self.plan
                if not (plan and plan.end and plan.end.timestamp() <= self._clock()):
                    self._ev = self._ev._gateway.plug_in(request)
                    self.attach(self._contact)
        super().hurry(hurries)

    def _paced(self, request: Request, slack_s: float = HURRIED_SLACK_S) -> Request:
        """With no time to spare, a car gets the first start that the limit allows."""
        transaction, departure_s = self.transaction, request.deadline.timestamp()
        transaction.departure_s = departure_s if transaction.hurries else None
        if not transaction.hurries:
            return request
        from_s = max(self._clock(), request.plug_in.timestamp())
        deadline_s = min(departure_s, from_s + _charge_s(request) + slack_s)
        return replace(request, deadline=datetime.fromtimestamp(deadline_s, UTC))

    def _review(self, now_s: float) -> None:
        """A car in a hurry that finds no room looks ever further, so that it has a start."""
        asked, plan = self._ev.request, self.plan
        deadline_s, departure_s = asked.deadline.timestamp(), self.transaction.departure_s or 0
        if not plan or plan.start or deadline_s >= departure_s - 1:
            return
        if plan.status == Status.UNPLACED or deadline_s < now_s:
            slack_s = max(0, deadline_s - now_s - _charge_s(asked))
            self._ask(self._paced(self.request, max(slack_s + LEAST_WIDENING_S, 1.5 * slack_s)))

    def _wanted(self, plan: Plan, now_s: float) -> Schedule:
        if start := plan.start or plan.hold_until:
            start_s = math.ceil(start.timestamp())
        else:
            hold_s = UNRENEWED_HOLD_S if plan.status == Status.UNPLACED else 0
            start_s = int(self._ev.request.plug_in.timestamp()) + hold_s
        is_sent = bool(self._sent) and start_s == self.transaction.release_s
        return _from(start_s if is_sent or start_s > now_s + DUE_S else 0)

    def _stopgap(self, now_s: float) -> Schedule:
        request, until_s = self._ev.request, int(now_s) + HOLD_S
        has_time = until_s + _charge_s(request) + LEAST_SLACK_S < request.deadline.timestamp()
        return _from(until_s) if has_time else ()

    def _accepted(self, held: Schedule, until_s: float) -> None:
        self._is_free, now_s = False, self._clock()
        afterwards = [(until_s, self.transaction.supply.power_kw)] if until_s < math.inf else []
        self._watch.tell((*held, *afterwards))
        self._settle(now_s if schedule.at(held, now_s + DUE_S) else now_s + SETTLE_S)

    async def _bear_refusal(self, commands: Commands, wanted: Schedule) -> float:
        """The profile before stays, until it lets the car go or would keep it from its start."""
        transaction, now_s = self.transaction, self._clock()
        start_s = next((time_s for time_s, kw in wanted if kw), math.inf)
        self._settled_s = min(self._settled_s, now_s)
        if self._watch.told and now_s < (free_s := min(start_s, transaction.release_s)):
            return free_s
        if not self._is_free:
            self._is_free = True
            self._ev.charge_now()
            if not self._watch.told or now_s < transaction.release_s:
                self._watch.told, transaction.release_s = (), int(now_s)
                self._store.put(transaction)
                await commands.clear_profile(transaction.connector)
        return math.inf

    async def _coast(self) -> None:
        """The charger starts when it was last told to, whatever the plan says."""
        while (left_s := self.transaction.release_s - self._clock()) > 0:  # noqa: ASYNC110
            await asyncio.sleep(min(left_s, NAP_S))
        with suppress(GatewayError):
            self._ev.charge_now()

    def _powered(self, request: Request, most_kw: float) -> Request:
        """A car that draws more than it should is counted at that."""
        if not exceeds(drawn_kw := min(self._drawn_kw, MAX_POWER_KW), most_kw):
            return replace(request, power_kw=most_kw)
        is_counted = 0.9 * request.power_kw <= drawn_kw <= 1.02 * request.power_kw
        return request if is_counted else replace(request, power_kw=round(drawn_kw, 3))

    def _heeds_meter(self, now_s: float) -> bool:
        return now_s >= self._settled_s

    def _heed(self, power_kw: float, now_s: float) -> None:
        self._drawn_kw = power_kw
        self._ask(self._ev.request)
        super()._heed(power_kw, now_s)

    def _settle(self, settled_s: float) -> None:
        self._settled_s = settled_s
        self._meter.skip()


def _charge_s(request: Request) -> float:
    return request.energy_kwh / request.power_kw * 3600 + request.start_delay_s


def _from(start_s: float) -> Schedule:
    """Without end: a slow car must still finish."""
    return schedule.tidied([(0, 0), (start_s, math.inf)])
