"""One transaction: keep its charger's profile and its EV's plan in step."""

import asyncio
import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime

from valleyfill_client import Ev, GatewayError, Plan, Request, Status
from valleyfill_client.ocpp import schedule
from valleyfill_client.ocpp.commands import Commands
from valleyfill_client.ocpp.limit import AHEAD_S, Limit
from valleyfill_client.ocpp.link import CallFailedError, LinkLostError
from valleyfill_client.ocpp.meter import Meter, Reading
from valleyfill_client.ocpp.needs import Needs
from valleyfill_client.ocpp.profiles import Profiles
from valleyfill_client.ocpp.schedule import Schedule
from valleyfill_client.ocpp.stamps import stamp
from valleyfill_client.ocpp.store import Store
from valleyfill_client.ocpp.supply import Supply
from valleyfill_client.ocpp.transaction import Transaction
from valleyfill_client.ocpp.watch import Watch

log = logging.getLogger(__name__)

PROMPT_S = 3.0
"""A plan that comes within this time is sent without a stopgap before it."""
HOLD_S = 120
"""Long enough for the gateway to give up on a lost transformer, and choose a start itself."""
STALE_S = 120
"""An older reading was queued during an outage, and says nothing of the present."""
NAP_S = 30.0
"""Long waits go in steps, since the wall clock may be set."""
REFUSED_S, LONGEST_REFUSED_S = 30.0, 900.0
"""A charger that has refused a profile in every form is left alone for ever longer."""
WAKING_PAUSE_S = 10

INSTALLER = "installer"
NO_ROOM = "Waiting: the grid has no room now. Charging starts as soon as it has."


@dataclass(frozen=True, slots=True)
class Contact:
    """A connection over which a stay can be steered."""

    commands: Commands
    ready: Callable[[], Awaitable[object]]
    """Waits until the charger has been asked about itself."""


class Stay(ABC):
    def __init__(
        self,
        transaction: Transaction,
        ev: Ev,
        profiles: Profiles,
        store: Store,
        clock: Callable[[], float],
    ) -> None:
        self.transaction, self._ev, self._profiles = transaction, ev, profiles
        self._store, self._clock = store, clock
        self._meter, self._watch = Meter(), Watch(profiles.settings.random_delay_s)
        self._limits = {INSTALLER: transaction.installed or Limit()}
        self._news = asyncio.Event()
        self._task: asyncio.Task[None] | None = None
        self._contact: Contact | None = None
        self._is_metered = False
        self._sent: Schedule = ()
        """What the charger's profile was made from. Empty if it may have another."""
        self._renew_s = math.inf
        """When that profile, for lack of periods, parts from what it was made from."""
        self._retry_s = self._patience_s = self._asked_s = self._paused_until_s = 0.0
        self._was_woken = self._shows_no_room = False

    @property
    def plan(self) -> Plan | None:
        """None while it is being stored. Raises `GatewayError` once the stay has ended."""
        return self._ev._plan()

    @property
    def request(self) -> Request:
        """What the driver is taken to want, without what the bridge has made of it."""
        return self._ev.request

    @property
    def drawn_kwh(self) -> float | None:
        """None until the charger has given a reading."""
        return self._meter.energy_kwh if self._is_metered else None

    @property
    def is_refused(self) -> bool:
        """Whether the charger takes no profile."""
        return bool(self._retry_s)

    @property
    def is_capped(self) -> bool:
        """Whether somebody else's limit holds the car back now."""
        now_s = self._clock()
        return schedule.at(self._ceiling(now_s), now_s) < self.transaction.supply.power_kw - 0.1

    @property
    def seems_full(self) -> bool:
        return self._watch.is_full(self._clock())

    def attach(self, contact: Contact | None) -> None:
        """Begin anew with a charger that may have forgotten its profile, or with none."""
        self.halt()
        self._contact = contact
        self._sent, self._retry_s, self._patience_s = (), 0.0, 0.0
        with suppress(GatewayError):
            self._ev.pin(contact is None)
        self._task = asyncio.create_task(self._steer(contact) if contact else self._coast())

    def halt(self) -> None:
        if self._task:
            self._task.cancel()

    def end(self) -> None:
        self.halt()
        self._ev.unplug()
        self._store.remove(self.transaction)

    def holds(self) -> bool:
        """Whether the car has been told to draw nothing now."""
        now_s, told = self._clock(), self._watch.told
        return self.transaction.release_s > now_s or (bool(told) and not schedule.at(told, now_s))

    def change(self, energy_kwh: float | None = None, departure: datetime | None = None) -> None:
        """Somebody who knows says what the whole stay needs, or when it ends.

        Raises `ValueError` for what can't be asked for, and then changes nothing.
        """
        with suppress(GatewayError):
            request = self.request
            if energy_kwh is not None:
                request = replace(request, energy_kwh=energy_kwh)
            if departure:
                request = replace(request, deadline=max(departure, request.plug_in))
            self.transaction.knows_energy |= energy_kwh is not None
            self.transaction.knows_departure |= departure is not None
            self._ask(self._paced(request))
            self._store.put(self.transaction)

    def hurry(self, hurries: bool) -> None:
        """Ask for all the energy as soon as the limit allows, or no longer."""
        self.transaction.hurries = hurries
        self.change()

    def cap(self, source: str, limit: Limit) -> None:
        """Neither send nor ask for more than this. It replaces the last limit of that source."""
        self._limits[source] = limit
        self._resupply(self.transaction.supply)

    def need(self, needs: Needs) -> None:
        self._resupply(needs.supply_from(self._profiles.supply))
        more_kwh = needs.energy_kwh
        self.change(
            None if more_kwh is None else self._meter.energy_kwh + more_kwh, needs.departure
        )

    def meter(self, readings: Iterable[Reading]) -> None:
        transaction, now_s = self.transaction, self._clock()
        for reading in readings:
            if transaction.first_register_kwh is None and reading.register_kwh is not None:
                transaction.first_register_kwh = reading.register_kwh
                self._store.put(transaction)
            self._is_metered = True
            power_kw = self._meter.power_kw(reading, transaction.first_register_kwh)
            if not self._heeds_meter(now_s):
                self._meter.skip()
            elif power_kw is not None and reading.time_s > now_s - STALE_S:
                with suppress(GatewayError):
                    self._heed(power_kw, now_s)

    @abstractmethod
    def _wanted(self, plan: Plan, now_s: float) -> Schedule:
        """The kW that the plan lets the car draw."""

    @abstractmethod
    def _stopgap(self, now_s: float) -> Schedule:
        """What to send while there is no plan, if anything."""

    @abstractmethod
    def _accepted(self, held: Schedule, until_s: float) -> None:
        """The charger has taken this."""

    @abstractmethod
    async def _bear_refusal(self, commands: Commands, wanted: Schedule) -> float:
        """The charger does not take this. Gives when to look again."""

    @abstractmethod
    async def _coast(self) -> None:
        """The charger is out of reach."""

    @abstractmethod
    def _powered(self, request: Request, most_kw: float) -> Request:
        """The request of a car that may have this much."""

    @abstractmethod
    def _heeds_meter(self, now_s: float) -> bool: ...

    @abstractmethod
    def _paced(self, request: Request) -> Request:
        """What to ask for in place of the driver's request, as they are in a hurry or not."""

    def _review(self, now_s: float) -> None:  # noqa: B027
        """Change the request as time and the meter demand."""

    def _usable_kw(self, power_kw: float) -> float:
        return self.transaction.supply.usable_kw(power_kw)

    def _heed(self, power_kw: float, now_s: float) -> None:
        watch, supply, ev_id = self._watch, self.transaction.supply, self.transaction.ev_id
        watch.read(power_kw, self._meter.energy_kwh, now_s)
        self._was_woken &= not watch.draws
        if watch.is_tripled(power_kw, supply, now_s) and (
            mended := self._profiles.take_for_three_phases(supply)
        ):
            message = (
                "%r draws %.1f kW, as its limit counts for each of three phases. That is "
                "counted, and the limit is lowered; check phases and power_kw in --chargers"
            )
            self._profiles.warn("tripled", message, ev_id, power_kw)
            ratio = 3 / (supply.phases if supply.phases == 2 else 1)
            watch.told, self._sent = tuple((t, kw * ratio) for t, kw in watch.told), ()
            self._resupply(mended)
        elif watch.is_ignored(power_kw, now_s):
            message = (
                "%r draws %.1f kW, though its charger has accepted a lower limit. That is "
                "counted; turn on its smart charging, or set profile_kind, stack_level or "
                "rate_unit in --chargers"
            )
            if self._profiles.warn("ignored", message, ev_id, power_kw):
                self._sent = ()
        self._ev.meter(power_kw, self._meter.energy_kwh)
        self._news.set()

    def _resupply(self, supply: Supply) -> None:
        for limit in self._limits.values():
            supply = limit.on(supply)
        if supply != self.transaction.supply:
            self.transaction.supply, self._sent = supply, ()
            self._store.put(self.transaction)
        with suppress(GatewayError):
            self._ask(self._ev.request)

    def _ceiling(self, now_s: float) -> Schedule:
        """The one place where the limits of others come together."""
        supply = self.transaction.supply
        limits = (limit.kw(supply, now_s) for limit in self._limits.values())
        return schedule.lowest(((now_s, supply.power_kw),), *limits)

    def _ask(self, request: Request) -> None:
        """Every change of the request passes here, to be given the power that the car can have."""
        now_s, supply, settings = self._clock(), self.transaction.supply, self._profiles.settings
        most_kw = schedule.peak(self._ceiling(now_s), now_s, request.deadline.timestamp())
        lines = settings.lines
        if lines and supply.phases not in (None, settings.supply.phases):
            lines = "L1L2L3" if supply.phases == 3 else None
        most_kw = self._usable_kw(most_kw) or supply.least_kw
        if (request := self._powered(replace(request, phases=lines), most_kw)) != self._ev.request:
            self._ev.update(request)
        self._news.set()

    async def _steer(self, contact: Contact) -> None:
        with suppress(LinkLostError):
            try:
                await contact.ready()
                await self._learn_limit(contact.commands)
                await self._follow(contact.commands)
            except GatewayError as error:
                log.warning("%r charges without a plan: %s", self.transaction.ev_id, error)
                await contact.commands.clear_profile(self.transaction.connector)

    async def _learn_limit(self, commands: Commands) -> None:
        """Our profile overrides the installer's default, so it must keep to that by itself."""
        transaction = self.transaction
        if transaction.installed is None:
            limit = await self._profiles.installed_limit(commands, transaction.connector)
            transaction.installed = limit
            self.cap(INSTALLER, limit)
            now_s = self._clock()
            if not self._usable_kw(schedule.peak(self._ceiling(now_s), now_s)):
                message = (
                    "%r gets nothing, as a profile of somebody else allows less than 6 A. Remove "
                    "that, or set ask_limit = false in --chargers"
                )
                self._profiles.warn("barred", message, transaction.ev_id)

    async def _follow(self, commands: Commands) -> None:
        reader = asyncio.create_task(self._hear_changes())
        stopgap_s = self._clock() + PROMPT_S
        try:
            while True:
                self._news.clear()
                now_s, due_s = self._clock(), math.inf
                self._review(now_s)
                if (plan := self.plan) and plan.status != Status.WAITING:
                    stopgap_s, wanted = math.inf, self._wanted(plan, now_s)
                    due_s = await self._keep_up(commands, wanted)
                    await self._tell_driver(commands, plan.status == Status.UNPLACED)
                elif now_s >= stopgap_s:
                    stopgap_s = math.inf
                    if wanted := self._stopgap(now_s):
                        await self._keep_up(commands, wanted)
                with suppress(TimeoutError):
                    async with asyncio.timeout(min(min(due_s, stopgap_s) - self._clock(), NAP_S)):
                        await self._news.wait()
        finally:
            reader.cancel()

    async def _hear_changes(self) -> None:
        while True:
            self._news.set()
            await self._ev._change()

    async def _keep_up(self, commands: Commands, planned: Schedule) -> float:
        """Send a profile if the charger's would do otherwise. Gives when to look again."""
        now_s = self._clock()
        if self._watch.is_asleep(now_s) and not self._was_woken:
            await self._wake(commands, now_s)
        pause = ((0, 0), (self._paused_until_s, math.inf))
        capped = schedule.lowest(planned, self._ceiling(now_s), pause)
        usable = schedule.tidied((time_s, self._usable_kw(kw)) for time_s, kw in capped)
        wanted = schedule.in_seconds(schedule.since(usable, now_s))
        if self._sent and now_s < self._renew_s and schedule.alike(self._sent, wanted, now_s):
            self._kept(wanted)
        elif now_s >= self._retry_s:
            await self._send(commands, wanted)
        if self._retry_s:
            return min(self._retry_s, await self._bear_refusal(commands, wanted))
        if max(self._watch.read_s, self._asked_s) < self._watch.check_s(now_s) <= now_s:
            self._asked_s = now_s  # Many chargers send no reading while nothing flows.
            if not self._watch.draws:
                await commands.ask_for_reading(self.transaction.connector)
        return self._renew_s

    def _kept(self, wanted: Schedule) -> None:  # noqa: B027
        """The profile that the charger has will do for this."""

    async def _send(self, commands: Commands, wanted: Schedule) -> None:
        transaction, began_s = self.transaction, self._ev.request.plug_in.timestamp()
        self._sent, supply = (), transaction.supply
        try:
            held, until_s = await self._profiles.send(commands, transaction, wanted, began_s)
        except CallFailedError as error:
            self._patience_s = min(2 * self._patience_s or REFUSED_S, LONGEST_REFUSED_S)
            self._retry_s = self._clock() + self._patience_s
            self._ev.pin()
            message = (
                "%r counts as %s: its profile got %s, in every form. Turn on the charger's "
                "smart charging, or set version in --chargers"
            )
            counted = "following its last profile" if self._watch.told else "charging now"
            self._profiles.warn("refused", message, transaction.ev_id, counted, error)
            return
        if self._retry_s:
            self._retry_s = self._patience_s = 0.0
            self._ev.pin(False)
        self._sent = wanted if supply == transaction.supply else ()
        self._renew_s = min(until_s, schedule.parting_s(held, wanted, wanted[0][0]))
        start_s, power_kw = next((step for step in held if step[1]), held[0])
        log.info("%r may draw %g kW from %s", transaction.ev_id, power_kw, stamp(start_s))
        transaction.release_s = int(start_s if power_kw else min(until_s, start_s + AHEAD_S))
        transaction.has_profile = True
        self._accepted(held, until_s)
        self._store.put(transaction)

    async def _wake(self, commands: Commands, now_s: float) -> None:
        """A new profile frees a charger that is stuck, and a fresh offer of power wakes a car."""
        message = (
            "%r draws nothing, though it may. The bridge tries to wake it; if the car is not "
            "full, turn off its own timer, or set profile_kind or stack_level in --chargers"
        )
        self._profiles.warn("asleep", message, self.transaction.ev_id)
        self._was_woken, self._sent = True, ()
        self._paused_until_s = int(now_s) + WAKING_PAUSE_S
        await commands.clear_profile(self.transaction.connector)

    async def _tell_driver(self, commands: Commands, no_room: bool) -> None:
        if no_room != self._shows_no_room:
            if no_room:
                log.warning("%r is held: the limit leaves no room for it", self.transaction.ev_id)
            with suppress(CallFailedError):  # Many chargers have no display.
                await commands.display(self.transaction, NO_ROOM if no_room else None)
            self._shows_no_room = no_room
