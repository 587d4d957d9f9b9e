"""All that goes to one charger: its stays, its default profile, and the room kept for it."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from valleyfill_client import Ev, Gateway, Request
from valleyfill_client.ocpp import profiles
from valleyfill_client.ocpp.commands import Commands, commands_for
from valleyfill_client.ocpp.fixed_stay import FixedStay
from valleyfill_client.ocpp.link import Link, LinkLostError
from valleyfill_client.ocpp.lowerings import Lowerings
from valleyfill_client.ocpp.profiles import Profiles
from valleyfill_client.ocpp.reserve import Reserve
from valleyfill_client.ocpp.schedule import DAY_S
from valleyfill_client.ocpp.settings import ChargerSettings
from valleyfill_client.ocpp.stay import Contact, Stay
from valleyfill_client.ocpp.store import Store
from valleyfill_client.ocpp.throttled_stay import ThrottledStay, throttled
from valleyfill_client.ocpp.transaction import Transaction

RENEW_S = 6 * 3600
GIVE_UP_S = 30 * DAY_S
"""A charger that is offline for this long is taken to be gone."""
QUEUE_S = 1.0
"""A charger that is back gets this long to tell of a car that came meanwhile."""


class Steering:
    def __init__(
        self,
        charger_id: str,
        settings: ChargerSettings,
        gateway: Gateway,
        store: Store,
        clock: Callable[[], float],
        lowerings: Lowerings,
    ) -> None:
        self._id, self._settings, self._store, self._clock = charger_id, settings, store, clock
        self.profiles = Profiles(charger_id, settings, clock)
        self._reserve, self._lowerings = Reserve(charger_id, settings, gateway), lowerings
        self._running: dict[int, Transaction] = {}
        self._contact: Contact | None = None
        self._task: asyncio.Task[None] | None = None

    def request(self, request: Request) -> Request:
        """As the first of a new stay."""
        if not self._settings.throttle:
            return request
        supply, settings = self.profiles.supply, self._settings
        request = replace(
            request,
            max_pauses=settings.max_pauses,
            first_kwh=settings.first_kwh,
            finish_early=settings.finish_early,
        )
        return throttled(request, supply, supply.usable_kw(supply.power_kw, whole_amperes=True))

    def open(self, transaction: Transaction, ev: Ev) -> Stay:
        connector = transaction.connector
        self._running[connector] = transaction
        self._reserve.free(connector)
        self.profiles.connectors.add(connector)
        if transaction.installed:
            self.profiles.limits.setdefault(connector, transaction.installed)
        parts = transaction, ev, self.profiles, self._store, self._clock
        if ev.request.min_power_kw is None:  # One from before a restart keeps its kind.
            return FixedStay(*parts)
        return ThrottledStay(*parts, self._lowerings)

    def close(self, stay: Stay) -> None:
        stay.end()
        del self._running[stay.transaction.connector]

    def contact(self, link: Link | None) -> Contact | None:
        """For the charger's present connection. A new one is put in order first."""
        if link is not (self._contact.commands.link if self._contact else None):
            self.halt()
            if link:
                commands, ready = commands_for(link), asyncio.Event()
                self._contact = Contact(commands, ready.wait)
                self._task = asyncio.create_task(self._prepare(commands, ready))
            else:
                self._contact = None
                if self._settings.throttle:
                    idle = self._idle_connectors()
                    self.keep_room(dict.fromkeys(idle, self.profiles.idle_kw))
        return self._contact

    def keep_room(self, idle_kw: dict[int, float]) -> None:
        """For these connectors, until the charger is back."""
        self.halt()
        for connector, power_kw in idle_kw.items():
            self.profiles.connectors.add(connector)
            self._reserve.keep(connector, power_kw, self._clock())
        self._task = asyncio.create_task(self._renew_room())

    def halt(self) -> None:
        if self._task:
            self._task.cancel()

    async def _renew_room(self) -> None:
        for _ in range(GIVE_UP_S // RENEW_S):
            await asyncio.sleep(RENEW_S)
            for connector, power_kw in list(self._reserve.kept_kw.items()):
                self._reserve.keep(connector, power_kw, self._clock())
        self._free_room()

    async def _prepare(self, commands: Commands, ready: asyncio.Event) -> None:
        with suppress(LinkLostError):
            try:
                await self.profiles.ask_abilities(commands)
                if not self._settings.throttle:
                    return
                is_done = await self._renew_default(commands)
            finally:
                ready.set()
            await asyncio.sleep(QUEUE_S)
            self._free_room()
            if not is_done:
                await asyncio.sleep(profiles.LAST_RETRY_S)
                await self.profiles.install_default(commands, is_last_try=True)
            while True:  # An installer may have been there.
                await asyncio.sleep(DAY_S)
                if not self._running:
                    await self._renew_default(commands)

    async def _renew_default(self, commands: Commands) -> bool:
        """To ask beneath our default lifts it for a moment, so not while a car relies on it."""
        if not (self._running and self.profiles.limits):
            await self.profiles.survey(commands, sorted(self.profiles.connectors) or [1])
        return await self.profiles.install_default(commands, is_last_try=False)

    def _idle_connectors(self) -> set[int]:
        return (self.profiles.connectors or {1}) - self._running.keys()

    def _free_room(self) -> None:
        for connector in list(self._reserve.kept_kw):
            self._reserve.free(connector)
