"""All the chargers in front of one backend, and which of them get in."""

import asyncio
import hmac
import logging
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from http import HTTPStatus
from pathlib import Path

from websockets.asyncio.server import ServerConnection

from valleyfill_client.ocpp.charger import Charger
from valleyfill_client.ocpp.link import Link
from valleyfill_client.ocpp.relay.address import Backend
from valleyfill_client.ocpp.relay.caps import Caps
from valleyfill_client.ocpp.relay.courier import Courier, is_known
from valleyfill_client.ocpp.relay.journal import Journal, JournalError
from valleyfill_client.ocpp.relay.line import Line, RefusedError, UnreachableError, dial
from valleyfill_client.ocpp.relay.link import RelayedLink
from valleyfill_client.ocpp.tracker import Tracker

log = logging.getLogger(__name__)


class Upstream:
    def __init__(
        self, backend: Backend, path: Path | None, clock: Callable[[], float] = time.time
    ) -> None:
        self._backend, self._journal, self._clock = backend, Journal(path), clock
        self._couriers: dict[str, Courier] = {}
        self._caps: dict[str, Caps] = {}

    async def __aenter__(self) -> "Upstream":
        """No password is stored, so only the calls of a charger without one can go at once."""
        for charger_id, version in sorted(self._journal.left_over):
            if charger_id not in self._couriers and await is_known(self._journal, charger_id, ""):
                self._employ(charger_id, "", version, None, is_recognised=True)
            else:
                log.warning("calls of charger %r wait until it connects", charger_id)
        return self

    async def __aexit__(self, *_: object) -> None:
        for caps in self._caps.values():
            caps.halt()
        couriers = dict(self._couriers)
        for charger_id, courier in couriers.items():
            courier.task.cancel()
            if await courier.has_backlog():
                log.warning("calls of charger %r still wait for the backend", charger_id)
        await asyncio.gather(*(each.task for each in couriers.values()), return_exceptions=True)
        self._journal.close()

    def watch(self, charger: Charger) -> None:
        self._caps[charger.id] = Caps(charger, self._journal, self._clock)

    def forget(self, charger: Charger) -> None:
        self._caps.pop(charger.id).halt()

    async def admit(self, charger_id: str, credentials: str, versions: Sequence[str]) -> str:
        """The version that the charger is to speak. Raises `RefusedError`."""
        if charger_id in (".", ".."):
            raise RefusedError(HTTPStatus.NOT_FOUND, "that is no id")
        if courier := self._serving(charger_id, credentials, versions):
            courier.expect()
            return courier.version
        # Calls that wait must reach the backend in the version that they were made in.
        versions = [v for v in versions if (charger_id, v) in self._journal.left_over] or versions
        is_recognised = await is_known(self._journal, charger_id, credentials)
        known = self._journal.acquaintances.get(charger_id) if is_recognised else None
        try:
            line = await dial(self._backend, charger_id, credentials, versions)
        except RefusedError:
            if known:
                with suppress(JournalError):
                    await self._journal.forget(charger_id)
            raise
        except UnreachableError as error:
            if not (known and known.version in versions):
                cause = f"it is not recognised, and the backend is out of reach: {error}"
                raise RefusedError(HTTPStatus.SERVICE_UNAVAILABLE, cause) from None
            log.warning("charger %r gets in without its backend: %s", charger_id, error)
            self._employ(charger_id, credentials, known.version, None, is_recognised=True)
            return known.version
        is_recognised = known is not None and known.version == line.version
        self._employ(charger_id, credentials, line.version, line, is_recognised)
        return line.version

    def link(self, socket: ServerConnection, tracker: Tracker) -> Link | None:
        """For a charger that has just been admitted. None if the backend has hung up since."""
        charger, is_durable = tracker.charger, self._journal.path is not None
        if not (courier := self._couriers.get(charger.id)):
            return None
        caps = self._caps[charger.id]
        return RelayedLink(socket, tracker.advice, charger, courier, caps, is_durable)

    def _serving(
        self, charger_id: str, credentials: str, versions: Sequence[str]
    ) -> Courier | None:
        """A line that is open is kept, since a new one would repeat the call that is under way."""
        courier = self._couriers.get(charger_id)
        if not (courier and courier.line and courier.version in versions):
            return None
        is_same = hmac.compare_digest(ascii(courier.credentials), ascii(credentials))
        return courier if is_same else None

    def _employ(
        self,
        charger_id: str,
        credentials: str,
        version: str,
        line: Line | None,
        is_recognised: bool,
    ) -> None:
        if before := self._couriers.get(charger_id):
            before.task.cancel()
        courier = self._couriers[charger_id] = Courier(
            charger_id, credentials, version, self._backend, self._journal, line, is_recognised
        )

        def dismiss(_: object) -> None:
            if self._couriers.get(charger_id) is courier:
                del self._couriers[charger_id]

        courier.task.add_done_callback(dismiss)
