"""The WebSocket server, and whom it lets in."""

import hmac
import logging
from base64 import b64encode
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from http import HTTPStatus
from ssl import SSLContext
from urllib.parse import unquote

from websockets.asyncio.server import ServerConnection, serve
from websockets.http11 import Request, Response
from websockets.typing import Subprotocol

from valleyfill_client.ocpp.bridge import DIALECTS, Bridge
from valleyfill_client.ocpp.settings import Site
from valleyfill_protos.transport import split_address

log = logging.getLogger(__name__)

MAX_ID_BYTES = 120
"""With the connector's number, it must fit in an EV's id."""
MAX_MESSAGE_BYTES = 1 << 20
PING_S = 30

_SILENT = logging.Logger("websockets", logging.CRITICAL)
"""The library would log a traceback for every stray connection."""


@asynccontextmanager
async def listen(bridge: Bridge, address: str, tls: SSLContext | None) -> AsyncIterator[str]:
    """Serve chargers for the length of the block. Gives the address, with its real port."""

    async def handle(socket: ServerConnection) -> None:
        assert socket.request
        await bridge.serve(_charger_id(socket.request), socket)

    async with serve(
        handle,
        *split_address(address),
        ssl=tls,
        subprotocols=list(map(Subprotocol, DIALECTS)),
        process_request=partial(_screen, bridge.site),
        compression=None,
        max_size=MAX_MESSAGE_BYTES,
        ping_interval=PING_S,
        ping_timeout=PING_S,
        close_timeout=2,
        server_header=None,
        logger=_SILENT,
    ) as server:
        port = next(iter(server.sockets)).getsockname()[1]
        yield f"{address.rpartition(':')[0]}:{port}"


def _charger_id(request: Request) -> str:
    return unquote(request.path.partition("?")[0].rstrip("/").rpartition("/")[2])


def _screen(site: Site, socket: ServerConnection, request: Request) -> Response | None:
    charger_id = _charger_id(request)
    offered = ",".join(request.headers.get_all("Sec-WebSocket-Protocol")).replace(" ", "")
    if not (charger_id.isprintable() and 0 < len(charger_id.encode()) <= MAX_ID_BYTES):
        status, cause = HTTPStatus.NOT_FOUND, "the URL must end in the charger's id"
    elif not _is_authentic(site, charger_id, request):
        status, cause = HTTPStatus.UNAUTHORIZED, "the id or the password is wrong"
    elif not DIALECTS.keys() & offered.split(","):
        status, cause = HTTPStatus.BAD_REQUEST, f"the subprotocol must be {' or '.join(DIALECTS)}"
    else:
        return None
    log.warning("refused charger %r: %s", charger_id[:MAX_ID_BYTES], cause)
    response = socket.respond(status, cause + "\n")
    if status == HTTPStatus.UNAUTHORIZED:
        response.headers["WWW-Authenticate"] = 'Basic realm="valleyfill"'
    return response


def _is_authentic(site: Site, charger_id: str, request: Request) -> bool:
    password = site[charger_id].password
    if password is None:
        # Passwords would be worth little if any new id got in without one.
        return charger_id in site.listed or not site.has_passwords
    scheme, _, given = ",".join(request.headers.get_all("Authorization")).partition(" ")
    expected = b64encode(f"{charger_id}:{password}".encode())
    return scheme.lower() == "basic" and hmac.compare_digest(
        given.encode(errors="replace"), expected
    )
