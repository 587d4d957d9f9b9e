"""Poll a meter over HTTP. It is reached directly, whatever proxy the environment names."""

import asyncio
import base64
import ssl
from collections.abc import AsyncGenerator

import aiohttp
from yarl import URL

from valleyfill.inputs import Meter
from valleyfill.online.meters.access import MeterFault, News, login, unreachable
from valleyfill.online.meters.payload import MAX_BYTES

POLL_S = 2.0
PATIENCE_S = 5.0
MOST_REDIRECTS = 3
BEARER = "bearer"
"""The password of this user is sent as a token."""


async def payloads(meter: Meter, trust: ssl.SSLContext) -> AsyncGenerator[News, None]:
    url = meter.url._replace(netloc=meter.host_and_port, fragment="").geturl()
    loop = asyncio.get_running_loop()
    async with aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(ssl=trust, force_close=True),  # Devices have few sockets.
        headers={"Accept-Encoding": "identity", "Cache-Control": "no-cache", **_login(meter)},
        auto_decompress=False,
        cookie_jar=aiohttp.DummyCookieJar(),
    ) as session:
        while True:
            next_s = loop.time() + POLL_S
            news: News
            try:
                async with asyncio.timeout(PATIENCE_S):
                    news = await _get(session, URL(url))
            except MeterFault as fault:
                news = fault
            except (aiohttp.ClientError, OSError, ValueError) as error:
                news = unreachable(error)
            yield news
            await asyncio.sleep(next_s - loop.time())


async def _get(session: aiohttp.ClientSession, url: URL) -> bytes:
    for _ in range(1 + MOST_REDIRECTS):
        async with session.get(url, allow_redirects=False) as response:
            if response.status // 100 == 3 and "Location" in response.headers:
                moved = url.join(URL(response.headers["Location"]))
                if (moved.scheme, moved.host, moved.port) != (url.scheme, url.host, url.port):
                    raise MeterFault("it redirects to another server; give that one's URL")
                url = moved
            elif response.status in (401, 403):
                raise MeterFault(f"it refuses the login (HTTP {response.status})")
            elif response.status // 100 != 2:
                raise MeterFault(f"it answers HTTP {response.status}")
            else:
                return await _beginning(response.content)
    raise MeterFault("it redirects again and again")


async def _beginning(content: aiohttp.StreamReader) -> bytes:
    """All of it, or enough to tell that it is too much."""
    try:
        return await content.readexactly(MAX_BYTES + 1)
    except asyncio.IncompleteReadError as ended:
        return ended.partial


def _login(meter: Meter) -> dict[str, str]:
    match login(meter):
        case (user, token) if user.lower() == BEARER:
            return {"Authorization": f"Bearer {token.strip()}"}
        case (user, password):
            pair = f"{user}:{password}".encode(errors="surrogateescape")
            return {"Authorization": f"Basic {base64.b64encode(pair).decode()}"}
    return {}
