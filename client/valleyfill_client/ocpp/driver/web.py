"""The page's HTTP server.

A link's token comes only in a header, which no other site can make a browser send. The page's own
files are the same for all, and hold no secret.
"""

import asyncio
import logging
from collections import defaultdict
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from http import HTTPStatus
from pathlib import Path
from ssl import SSLContext
from time import monotonic

from aiohttp import web
from aiohttp.typedefs import Handler

from valleyfill_client import StateFileError
from valleyfill_client.ocpp.driver.desk import Desk
from valleyfill_client.ocpp.driver.links import Connector, Doorkeeper
from valleyfill_client.ocpp.driver.wish import Wish
from valleyfill_protos.transport import split_address

log = logging.getLogger(__name__)

MAX_BODY_BYTES = 1024
PATIENCE_S = 10
LOOKS = 60, 0.1
"""For each link: so many at once, and then one in so many seconds."""
CHANGES = 20, 10.0
"""Each may end in a new profile, which a charger writes to flash."""

_PAGE = Path(__file__).with_name("page")
_FILES = {
    "/": ("driver.html", "text/html"),
    "/driver.css": ("driver.css", "text/css"),
    "/driver.js": ("driver.js", "text/javascript"),
}
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        "default-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; "
        "frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "Server": "valleyfill",
    "X-Content-Type-Options": "nosniff",
}
_SILENT = logging.Logger("aiohttp", logging.CRITICAL)
"""The library would quote a malformed request, token and all."""


@dataclass(slots=True)
class _Allowance:
    burst: int
    interval_s: float
    _whole_s: float = 0.0
    """When all that has been spent is back."""

    def spend(self) -> bool:
        now_s = monotonic()
        whole_s = max(self._whole_s, now_s) + self.interval_s
        if is_allowed := whole_s <= now_s + self.burst * self.interval_s:
            self._whole_s = whole_s
        return is_allowed


class _RefusedError(Exception):
    def __init__(self, status: HTTPStatus, words: str) -> None:
        self.status, self.words = status, words


class _Routes:
    def __init__(self, desk: Desk, doorkeeper: Doorkeeper) -> None:
        self._desk, self._doorkeeper = desk, doorkeeper
        self._looks = defaultdict[Connector | None, _Allowance](lambda: _Allowance(*LOOKS))
        self._changes = defaultdict[Connector | None, _Allowance](lambda: _Allowance(*CHANGES))

    async def look(self, request: web.Request) -> web.Response:
        return web.json_response(self._desk.show(self._admit(request, self._looks)))

    async def change(self, request: web.Request) -> web.Response:
        connector = self._admit(request, self._changes)
        async with asyncio.timeout(PATIENCE_S):
            body = await request.read()
        try:
            await self._desk.grant(connector, Wish.read(body, self._desk.clock()))
        except ValueError as error:
            raise _RefusedError(HTTPStatus.BAD_REQUEST, str(error)) from None
        except StateFileError as error:
            log.error("%s", error)
            words = "This charge is up to date, but the usual values could not be stored."
            raise _RefusedError(HTTPStatus.INSUFFICIENT_STORAGE, words) from None
        return web.json_response(self._desk.show(connector))

    def _admit(
        self, request: web.Request, allowances: dict[Connector | None, _Allowance]
    ) -> Connector:
        """Strangers share one allowance, and so can't use up a driver's."""
        if request.headers.get("Sec-Fetch-Site", "same-origin") != "same-origin":
            raise _RefusedError(HTTPStatus.FORBIDDEN, "Only the page itself may ask.")
        token = request.headers.get("Authorization", "").removeprefix("Bearer ")
        connector = self._doorkeeper.connector(token)
        if not allowances[connector].spend():
            words = "That was a lot at once. Try again in a few seconds."
            raise _RefusedError(HTTPStatus.TOO_MANY_REQUESTS, words)
        if connector is None:
            raise _RefusedError(HTTPStatus.NOT_FOUND, "This link does not work.")
        return connector


@asynccontextmanager
async def serve_page(
    desk: Desk, doorkeeper: Doorkeeper, address: str, tls: SSLContext | None
) -> AsyncIterator[str]:
    """Serve for the length of the block. Gives the address, with its real port."""
    routes = _Routes(desk, doorkeeper)
    app = web.Application(middlewares=[_explain], client_max_size=MAX_BODY_BYTES)
    app.add_routes([web.get(path, _file(*file)) for path, file in _FILES.items()])
    app.add_routes([web.get("/stay", routes.look), web.post("/stay", routes.change)])
    app.on_response_prepare.append(_add_headers)
    runner = web.AppRunner(
        app,
        access_log=None,
        logger=_SILENT,
        auto_decompress=False,
        keepalive_timeout=PATIENCE_S,
        shutdown_timeout=2,
    )
    await runner.setup()
    try:
        await web.TCPSite(runner, *split_address(address), ssl_context=tls).start()
        yield f"{address.rpartition(':')[0]}:{runner.addresses[0][1]}"
    finally:
        await runner.cleanup()


def _file(name: str, content_type: str) -> Handler:
    body = (_PAGE / name).read_bytes()

    async def send(_: web.Request) -> web.Response:
        return web.Response(body=body, content_type=content_type, charset="utf-8")

    return send


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


@web.middleware
async def _explain(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except _RefusedError as error:
        return web.json_response({"error": error.words}, status=error.status)
    except (TimeoutError, ConnectionError, web.RequestPayloadError):
        raise web.HTTPRequestTimeout from None
    except web.HTTPException:
        raise
    except Exception:
        log.exception("the driver's page failed")
        raise
