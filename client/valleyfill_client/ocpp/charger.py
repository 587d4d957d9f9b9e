"""One charger and the stays at its connectors. It outlives its connections."""

import asyncio
import logging
from collections.abc import Callable
from datetime import UTC, datetime

from valleyfill_client import Ev, Gateway, Request
from valleyfill_client.ocpp.limit import Limit
from valleyfill_client.ocpp.link import Handlers, Hearer, Link
from valleyfill_client.ocpp.lowerings import Lowerings
from valleyfill_client.ocpp.meter import Reading
from valleyfill_client.ocpp.needs import Needs
from valleyfill_client.ocpp.settings import ChargerSettings
from valleyfill_client.ocpp.stamps import stamp
from valleyfill_client.ocpp.stay import HOLD_S, Contact, Stay
from valleyfill_client.ocpp.steering import Steering
from valleyfill_client.ocpp.store import Store
from valleyfill_client.ocpp.transaction import Transaction, TransactionId

log = logging.getLogger(__name__)

MAX_CONNECTOR = 999
BOOT_S = 2.0
"""A charger that has restarted takes no call before its BootNotification, so wait for that."""
EARLY_NEEDS_S = 600
"""How long before its transaction a car may state its needs."""

Usual = Callable[[Transaction, ChargerSettings], ChargerSettings]
"""Gives a charger's settings as they are for one car."""


class Charger:
    def __init__(
        self,
        charger_id: str,
        settings: ChargerSettings,
        gateway: Gateway,
        store: Store,
        clock: Callable[[], float],
        lowerings: Lowerings,
        usual: Usual,
    ) -> None:
        self._usual = usual
        self._id, self._settings = charger_id, settings
        self._gateway, self._store, self._clock = gateway, store, clock
        self.steering = Steering(charger_id, settings, gateway, store, clock, lowerings)
        self._stays: dict[int, Stay] = {}
        self._let_be: set[int] = set()
        """The connectors whose stays are not steered for now."""
        self._early_needs: dict[int, tuple[float, Needs]] = {}
        self._link: Link | None = None
        self._boot_wait: asyncio.TimerHandle | None = None
        self.on_turnover: Callable[[], None] = lambda: None
        """Is called when a transaction has begun or ended, before any profile goes out."""

    @property
    def id(self) -> str:
        return self._id

    @property
    def settings(self) -> ChargerSettings:
        return self._settings

    @property
    def link(self) -> Link | None:
        return self._link

    @property
    def transactions(self) -> list[Transaction]:
        return [stay.transaction for stay in self._stays.values()]

    @property
    def idle(self) -> bool:
        return not (self._link or self._stays)

    async def serve(self, link: Link, handlers: Handlers, hear: Hearer) -> None:
        """Serve a connection until it ends. It replaces any other, which may be dead unnoticed."""
        if self._link:
            self._link.abort()
            self._attach(None)
        self._link = link
        self._boot_wait = asyncio.get_running_loop().call_later(BOOT_S, self.resend_profiles)
        log.info("charger %r is connected, with OCPP %s", self._id, link.version)
        try:
            await link.serve(handlers, hear)
        finally:
            if self._link is link:
                self._attach(None)
                log.info("charger %r is offline", self._id)

    def resend_profiles(self) -> None:
        self._attach(self._link)

    def restore(self, transaction: Transaction) -> None:
        stay = self.steering.open(transaction, self._gateway.evs[transaction.ev_id])
        self._stays[transaction.connector] = stay
        if transaction.parked:
            self.let_be(transaction.connector)
        else:
            stay.attach(None)

    def halt(self) -> None:
        self._let_be.clear()
        self.steering.halt()
        for stay in self._stays.values():
            stay.halt()

    def transaction_at(self, connector: int) -> Transaction | None:
        return stay.transaction if (stay := self._stays.get(connector)) else None

    def stay_at(self, connector: int) -> Stay | None:
        return self._stays[connector] if self.ev_at(connector) else None

    def ev_at(self, connector: int) -> Ev | None:
        """None also for a stay whose EV another gateway has claimed."""
        known = self.transaction_at(connector)
        return self._gateway.evs.get(known.ev_id) if known else None

    def holds(self, connector: int) -> bool:
        """Whether the car has been told to draw nothing now."""
        return self._stays[connector].holds()

    def draft(
        self,
        connector: int,
        transaction_id: TransactionId,
        began_s: float,
        register_kwh: float | None,
        card: str | None,
    ) -> Transaction:
        supply = self.steering.profiles.supply
        # A car whose charger drops out before its first profile gets this long to come back.
        release_s = int(self._clock()) + HOLD_S
        return Transaction(
            self._id,
            connector,
            transaction_id,
            began_s,
            register_kwh,
            supply,
            release_s,
            card,
            installed=None,
        )

    def begin(self, transaction: Transaction, request: Request) -> None:
        """With the request of the stay that is there, it takes over that one's plan."""
        connector, now_s = transaction.connector, self._clock()
        if before := self._stays.get(connector):
            before.halt()
            transaction.knows_energy = before.transaction.knows_energy
            transaction.knows_departure = before.transaction.knows_departure
            transaction.hurries = before.transaction.hurries
            transaction.departure_s = before.transaction.departure_s
        self._let_be.discard(connector)
        ev = self._gateway.plug_in(request)
        self._store.put(transaction)
        stay = self._stays[connector] = self.steering.open(transaction, ev)
        stay.attach(self._contact())
        if (early := self._early_needs.pop(connector, None)) and now_s < early[0] + EARLY_NEEDS_S:
            stay.need(early[1])
        self.on_turnover()
        due = stamp(ev.request.deadline.timestamp())
        log.info(
            "%r is plugged in, for %g kWh by %s", transaction.ev_id, ev.request.energy_kwh, due
        )

    def need(self, connector: int, needs: Needs) -> None:
        check_connector(connector)
        if stay := self._stays.get(connector):
            stay.need(needs)
            if connector not in self._let_be:
                stay.attach(self._contact())  # The car waits for a profile, even an unchanged one.
        else:
            self._early_needs[connector] = self._clock(), needs

    def cap(self, connector: int, source: str, limit: Limit) -> None:
        self._stays[connector].cap(source, limit)

    def meter(self, connector: int, readings: list[Reading]) -> None:
        self._stays[connector].meter(readings)

    def let_be(self, connector: int) -> None:
        """Send it no profile until `steer`."""
        self._let_be.add(connector)
        self._stays[connector].halt()

    def steer(self, transaction: Transaction) -> None:
        connector = transaction.connector
        running = self.transaction_at(connector) is transaction and not transaction.parked
        if running and connector in self._let_be:
            self._let_be.remove(connector)
            self._stays[connector].attach(self._contact())

    def end(self, connector: int) -> None:
        stay = self._stays.pop(connector)
        self.steering.close(stay)
        self.on_turnover()
        log.info("%r has ended its transaction", stay.transaction.ev_id)

    def _attach(self, link: Link | None) -> None:
        self._link = link
        if self._boot_wait:
            self._boot_wait.cancel()
        contact = self._contact()
        for connector, stay in self._stays.items():
            if connector not in self._let_be:
                stay.attach(contact)

    def _contact(self) -> Contact | None:
        return self.steering.contact(self.link)

    def request(self, transaction: Transaction, plug_in_s: float) -> Request:
        settings = self._usual(transaction, self._settings)
        plug_in = datetime.fromtimestamp(plug_in_s, UTC)
        request = Request(
            transaction.ev_id,
            plug_in,
            settings.deadline(plug_in),
            settings.energy_kwh,
            transaction.supply.power_kw,
            start_delay_s=settings.random_delay_s,
            circuit=settings.circuit,
            phases=settings.lines,
        )
        return self.steering.request(request)


def check_connector(connector: int) -> None:
    if not 1 <= connector <= MAX_CONNECTOR:
        raise ValueError(f"connectors are numbered from 1 to {MAX_CONNECTOR}")
