"""The WebSocket server, and whom it lets in."""

import hmac
import logging
from base64 import b64decode
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from http import HTTPStatus
from ssl import SSLContext
from urllib.parse import unquote
from weakref import WeakKeyDictionary

from websockets.asyncio.server import ServerConnection, serve
from websockets.http11 import Request, Response
from websockets.typing import Subprotocol

from valleyfill_client.ocpp.bridge import Bridge
from valleyfill_client.ocpp.relay.line import RefusedError
from valleyfill_client.ocpp.settings import VERSIONS, Site
from valleyfill_protos.transport import split_address

log = logging.getLogger(__name__)

MAX_ID_BYTES = 120
"""With the connector's number, it must fit in an EV's id."""
MAX_MESSAGE_BYTES = 1 << 20
BACKLOG = 1024
"""After an outage, all chargers call at once."""

_SILENT = logging.Logger("websockets", logging.CRITICAL)
"""The library would log a traceback for every stray connection."""


@asynccontextmanager
async def listen(bridge: Bridge, address: str, tls: SSLContext | None) -> AsyncIterator[str]:
    """Serve chargers for the length of the block. Gives the address, with its real port."""
    agreed: WeakKeyDictionary[ServerConnection, str] = WeakKeyDictionary()

    async def screen(socket: ServerConnection, request: Request) -> Response | None:
        try:
            agreed[socket] = await _admit(bridge, request)
        except RefusedError as error:
            log.warning("refused charger %r: %s", _charger_id(request)[:MAX_ID_BYTES], error)
            response = socket.respond(error.status, f"{error}\n")
            if error.status == HTTPStatus.UNAUTHORIZED:
                response.headers["WWW-Authenticate"] = 'Basic realm="valleyfill"'
            return response
        return None

    async def handle(socket: ServerConnection) -> None:
        assert socket.request
        await bridge.serve(_charger_id(socket.request), socket, agreed[socket])

    def select(socket: ServerConnection, offered: Sequence[Subprotocol]) -> Subprotocol | None:
        return next((name for name in offered if _version_in(name) == agreed[socket]), None)

    async with serve(
        handle,
        *split_address(address),
        ssl=tls,
        select_subprotocol=select,
        process_request=screen,
        compression=None,
        max_size=MAX_MESSAGE_BYTES,
        ping_interval=None,  # The link sees to that.
        backlog=BACKLOG,
        close_timeout=2,
        server_header=None,
        logger=_SILENT,
    ) as server:
        port = next(iter(server.sockets)).getsockname()[1]
        yield f"{address.rpartition(':')[0]}:{port}"


def _charger_id(request: Request) -> str:
    return unquote(request.path.partition("?")[0].rstrip("/").rpartition("/")[2])


def _allowed(site: Site, request: Request) -> Sequence[str]:
    return [pinned] if (pinned := site[_charger_id(request)].version) else VERSIONS


def _versions(site: Site, request: Request) -> list[str]:
    """Those that the charger offers, the best first. If it offers none, the oldest."""
    allowed, offered = _allowed(site, request), request.headers.get_all("Sec-WebSocket-Protocol")
    if not offered:
        return [allowed[-1]]
    versions = set(map(_version_in, ",".join(offered).split(",")))
    return [version for version in allowed if version in versions]


def _version_in(subprotocol: str) -> str:
    return subprotocol.strip().lower().removeprefix("ocpp").removesuffix("j")


async def _admit(bridge: Bridge, request: Request) -> str:
    """The version to speak. Raises `RefusedError`."""
    site, charger_id = bridge.site, _charger_id(request)
    if not (charger_id.isprintable() and 0 < len(charger_id.encode()) <= MAX_ID_BYTES):
        raise RefusedError(HTTPStatus.NOT_FOUND, "the URL must end in the charger's id")
    if not _is_authentic(site, charger_id, request):
        raise RefusedError(HTTPStatus.UNAUTHORIZED, "the id or the password is wrong")
    if not (versions := _versions(site, request)):
        names = " or ".join(f"ocpp{version}" for version in _allowed(site, request))
        raise RefusedError(HTTPStatus.BAD_REQUEST, f"the subprotocol must be {names}")
    if bridge.upstream:
        credentials = ",".join(request.headers.get_all("Authorization"))
        return await bridge.upstream.admit(charger_id, credentials, versions)
    return versions[0]


def _is_authentic(site: Site, charger_id: str, request: Request) -> bool:
    password = site[charger_id].password
    if password is None:
        # Passwords would be worth little if any new id got in without one.
        return charger_id in site.listed or not site.has_passwords
    scheme, _, given = ",".join(request.headers.get_all("Authorization")).partition(" ")
    try:
        credentials = b64decode(given)
    except ValueError:
        return False
    secrets = [password.encode()]
    with suppress(ValueError):  # An AuthorizationKey is set in hex, and sent as its bytes.
        secrets.append(bytes.fromhex(password) or secrets[0])
    user = f"{charger_id}:".encode()
    matches = [hmac.compare_digest(credentials, user + secret) for secret in secrets]
    return scheme.lower() == "basic" and any(matches)
