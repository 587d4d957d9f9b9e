"""One transaction: keep its charger's profile and its EV's plan in step.

Every profile ends in full power, so whatever fails, the car charges.
"""

import asyncio
import logging
import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace

from valleyfill_client import Ev, GatewayError, Plan, RefusedError, Status
from valleyfill_client.ocpp.commands import DUE_S, Commands, commands_for
from valleyfill_client.ocpp.dialect import Dialect, stamp
from valleyfill_client.ocpp.link import CallFailedError, LinkLostError
from valleyfill_client.ocpp.meter import Meter, Reading
from valleyfill_client.ocpp.needs import Needs
from valleyfill_client.ocpp.store import Store
from valleyfill_client.ocpp.supply import Supply
from valleyfill_client.ocpp.transaction import Transaction

log = logging.getLogger(__name__)

PROMPT_S = 3.0
"""A plan that comes within this time is sent without a hold before it."""
HOLD_S = 120
"""Long enough for the gateway to give up on a lost transformer, and choose a start itself."""
UNRENEWED_HOLD_S = 1800
"""For an unplaced car whose transformer plans a fixed horizon, and so names no hold."""
LEAST_SLACK_S = 1800
"""A car with less to spare may, once its stay is rounded to slots, have to start at once."""
SETTLE_S = 60
"""How long a car may go on drawing after its charger has accepted a stop."""
STALE_S = 120
"""An older reading was queued during an outage, and says nothing of the present."""

NO_ROOM = "Waiting: the grid has no room now. Charging starts as soon as it has."


class Stay:
    def __init__(
        self, transaction: Transaction, ev: Ev, store: Store, clock: Callable[[], float]
    ) -> None:
        self.transaction, self._ev, self._store, self._clock = transaction, ev, store, clock
        self._meter = Meter()
        self._settled_s = math.inf
        """From when on readings show how the car follows its profile."""
        self._task: asyncio.Task[None] | None = None
        self._shows_no_room = False

    def attach(self, dialect: Dialect | None) -> None:
        """Begin anew with a charger that may have forgotten its profile, or with none."""
        self.halt()
        self._settled_s = math.inf
        with suppress(GatewayError):
            self._ev.pin(dialect is None)
        self._task = asyncio.create_task(
            self._steer(commands_for(dialect.link, self._clock)) if dialect else self._coast()
        )

    def halt(self) -> None:
        if self._task:
            self._task.cancel()

    def end(self) -> None:
        self.halt()
        self._ev.unplug()
        self._store.remove(self.transaction)

    def need(self, needs: Needs, offered: Supply) -> None:
        supply = needs.supply_from(offered)
        with suppress(GatewayError):
            request = replace(self._ev.request, power_kw=supply.power_kw)
            if needs.energy_kwh is not None:
                request = replace(request, energy_kwh=self._meter.energy_kwh + needs.energy_kwh)
            if needs.departure:
                request = replace(request, deadline=max(needs.departure, request.plug_in))
            if request != self._ev.request:
                self._ev.update(request)
            self.transaction.supply = supply
            self._store.put(self.transaction)

    def meter(self, readings: Iterable[Reading]) -> None:
        transaction, now_s = self.transaction, self._clock()
        for reading in readings:
            if transaction.first_register_kwh is None and reading.register_kwh is not None:
                transaction.first_register_kwh = reading.register_kwh
                self._store.put(transaction)
            power_kw = self._meter.power_kw(reading, transaction.first_register_kwh)
            if now_s < self._settled_s:
                self._meter.skip()
            elif power_kw is not None and reading.time_s > now_s - STALE_S:
                with suppress(GatewayError):
                    self._ev.meter(power_kw, self._meter.energy_kwh)

    async def _coast(self) -> None:
        """Out of reach, the charger starts when it was last told to, whatever the plan says."""
        while (left_s := self.transaction.release_s - self._clock()) > 0:  # noqa: ASYNC110
            await asyncio.sleep(min(left_s, 30))  # In steps, since the wall clock may be set.
        with suppress(GatewayError):
            self._ev.charge_now()

    async def _steer(self, dialect: Commands) -> None:
        with suppress(LinkLostError):
            try:
                await dialect.unit()
                await self._hold_unless_planned(dialect)
                await self._follow_plans(dialect)
            except GatewayError as error:
                log.warning("%r charges without a plan: %s", self.transaction.ev_id, error)
                await self._release(dialect)

    async def _hold_unless_planned(self, dialect: Commands) -> None:
        with suppress(TimeoutError, RefusedError):
            async with asyncio.timeout(PROMPT_S):
                await self._ev.plan()
                return
        request, until_s = self._ev.request, int(self._clock()) + HOLD_S
        charge_s = request.energy_kwh / request.power_kw * 3600 + request.start_delay_s
        if until_s + charge_s + LEAST_SLACK_S < request.deadline.timestamp():
            await self._send(dialect, until_s)

    async def _follow_plans(self, dialect: Commands) -> None:
        sent_s = None
        async for plan in self._ev.changes():
            if plan.status == Status.WAITING:
                continue
            if (start_s := self._start_s(plan)) != sent_s:
                if not await self._send(dialect, start_s):
                    plan = await self._ev.plan()
                sent_s = self._start_s(plan)
            await self._tell_driver(dialect, plan.status == Status.UNPLACED)

    def _start_s(self, plan: Plan) -> int:
        if start := plan.start or plan.hold_until:
            return math.ceil(start.timestamp())
        hold_s = UNRENEWED_HOLD_S if plan.status == Status.UNPLACED else 0
        return int(self._ev.request.plug_in.timestamp()) + hold_s

    async def _send(self, dialect: Commands, start_s: int) -> bool:
        ev_id = self.transaction.ev_id
        try:
            await dialect.set_profile(self.transaction, start_s)
        except CallFailedError as error:
            log.warning("%r counts as charging now: its profile got %s", ev_id, error)
            self._ev.charge_now()
            await self._release(dialect)
            return False
        log.info("%r may draw %g kW from %s", ev_id, self._ev.request.power_kw, stamp(start_s))
        self._note_release(start_s)
        return True

    async def _release(self, dialect: Commands) -> None:
        """An earlier profile may still hold the car."""
        self._note_release(int(self._clock()))
        with suppress(CallFailedError):
            await dialect.clear_profile(self.transaction)

    def _note_release(self, release_s: int) -> None:
        now_s = self._clock()
        self._settled_s = now_s + SETTLE_S if release_s > now_s + DUE_S else now_s
        self._meter.skip()
        self.transaction.release_s = release_s
        self._store.put(self.transaction)

    async def _tell_driver(self, dialect: Commands, no_room: bool) -> None:
        if no_room != self._shows_no_room:
            if no_room:
                log.warning("%r is held: the limit leaves no room for it", self.transaction.ev_id)
            with suppress(CallFailedError):  # Many chargers have no display.
                await dialect.display(self.transaction, NO_ROOM if no_room else None)
            self._shows_no_room = no_room
