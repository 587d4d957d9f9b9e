"""All the chargers behind one gateway."""

import logging
import time
from collections.abc import Callable

from websockets.asyncio.server import ServerConnection

from valleyfill_client import Gateway
from valleyfill_client.ocpp.charger import Charger
from valleyfill_client.ocpp.link import Link
from valleyfill_client.ocpp.settings import Site
from valleyfill_client.ocpp.store import Store
from valleyfill_client.ocpp.v16 import V16
from valleyfill_client.ocpp.v201 import V201

log = logging.getLogger(__name__)

DIALECTS: dict[str, type[V201 | V16]] = {"ocpp2.0.1": V201, "ocpp1.6": V16}
"""By WebSocket subprotocol, the preferred one first."""


class Bridge:
    def __init__(
        self, site: Site, gateway: Gateway, store: Store, clock: Callable[[], float] = time.time
    ) -> None:
        self.site, self._gateway, self._store, self._clock = site, gateway, store, clock
        self._chargers: dict[str, Charger] = {}
        # A power cut can fall between the gateway's write and the store's.
        for ev_id in gateway.evs.keys() - store.transactions.keys():
            gateway.evs[ev_id].unplug()
        for transaction in list(store.transactions.values()):
            if transaction.ev_id in gateway.evs:
                self._charger(transaction.charger_id).restore(transaction)
            else:
                store.remove(transaction)

    async def serve(self, charger_id: str, socket: ServerConnection) -> None:
        charger, dialect = self._charger(charger_id), DIALECTS[str(socket.subprotocol)]
        try:
            await charger.serve(dialect(Link(charger_id, socket), charger, self._clock))
        except Exception:
            log.exception("the bridge failed on a message from charger %r", charger_id)
        if charger.idle and self._chargers.get(charger_id) is charger:
            del self._chargers[charger_id]

    def close(self) -> None:
        """Plans and profiles stand."""
        for charger in self._chargers.values():
            charger.halt()

    def _charger(self, charger_id: str) -> Charger:
        if charger_id not in self._chargers:
            self._chargers[charger_id] = Charger(
                charger_id, self.site[charger_id], self._gateway, self._store, self._clock
            )
        return self._chargers[charger_id]
