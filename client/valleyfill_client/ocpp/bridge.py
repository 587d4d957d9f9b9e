"""All the chargers behind one gateway."""

import logging
import time
from collections.abc import Callable

from websockets.asyncio.server import ServerConnection

from valleyfill_client import Gateway
from valleyfill_client.ocpp.charger import Charger, Usual
from valleyfill_client.ocpp.link import Link
from valleyfill_client.ocpp.lowerings import Lowerings
from valleyfill_client.ocpp.relay.upstream import Upstream
from valleyfill_client.ocpp.reserve import reserved_place
from valleyfill_client.ocpp.settings import Site
from valleyfill_client.ocpp.store import Store
from valleyfill_client.ocpp.tracker import Tracker
from valleyfill_client.ocpp.v16 import V16
from valleyfill_client.ocpp.v201 import V201

log = logging.getLogger(__name__)

DIALECTS: dict[str, type[V201 | V16]] = {"2.0.1": V201, "1.6": V16}
MOST_REMEMBERED = 5000
"""Beyond this many chargers, one that leaves with no transaction is forgotten."""


class Bridge:
    def __init__(
        self,
        site: Site,
        gateway: Gateway,
        store: Store,
        clock: Callable[[], float] = time.time,
        upstream: Upstream | None = None,
    ) -> None:
        self.upstream = upstream
        self.site, self._gateway, self._store, self._clock = site, gateway, store, clock
        self._chargers: dict[str, Charger] = {}
        self._trackers: dict[str, Tracker] = {}
        self._lowerings = Lowerings(gateway)
        self.usual: Usual = lambda _, settings: settings
        """The drivers' page puts what it remembers here."""
        # A power cut can fall between the gateway's write and the store's.
        for ev_id in gateway.evs.keys() - store.transactions.keys():
            ev, place = gateway.evs[ev_id], reserved_place(ev_id)
            if place and site[place[0]].throttle:
                self._charger(place[0]).steering.keep_room({place[1]: ev.request.power_kw})
            else:
                ev.unplug()
        for transaction in list(store.transactions.values()):
            if transaction.ev_id in gateway.evs:
                self._charger(transaction.charger_id).restore(transaction)
            else:
                store.remove(transaction)
        for charger_id in self._chargers:
            self._tracker(charger_id)

    async def serve(self, charger_id: str, socket: ServerConnection, version: str) -> None:
        tracker = self._tracker(charger_id)
        charger, upstream = tracker.charger, self.upstream
        link = upstream.link(socket, tracker) if upstream else Link(socket, version, tracker.advice)
        if link is None:
            return
        dialect = DIALECTS[link.version](link, tracker, self._clock)
        try:
            await charger.serve(link, dialect.answers(), dialect.hear)
        except Exception:
            log.exception("the bridge failed on a message from charger %r", charger_id)
        crowded = len(self._chargers) > MOST_REMEMBERED
        if crowded and charger.idle and self._chargers.get(charger_id) is charger:
            del self._chargers[charger_id]
            self._trackers.pop(charger_id).halt()
            if upstream:
                upstream.forget(charger)

    def find(self, charger_id: str) -> Charger | None:
        return self._chargers.get(charger_id)

    def close(self) -> None:
        """Plans and profiles stand."""
        for charger in self._chargers.values():
            charger.halt()
        for tracker in self._trackers.values():
            tracker.halt()
        self._store.flush()

    def _tracker(self, charger_id: str) -> Tracker:
        if charger_id not in self._trackers:
            charger = self._charger(charger_id)
            self._trackers[charger_id] = Tracker(charger, self._store, self._clock)
            if self.upstream:
                self.upstream.watch(charger)
        return self._trackers[charger_id]

    def _charger(self, charger_id: str) -> Charger:
        if charger_id not in self._chargers:
            self._chargers[charger_id] = Charger(
                charger_id,
                self.site[charger_id],
                self._gateway,
                self._store,
                self._clock,
                self._lowerings,
                lambda transaction, settings: self.usual(transaction, settings),
            )
        return self._chargers[charger_id]
