"""Each transport against a real peer that behaves badly."""

import asyncio
from contextlib import aclosing

from aiohttp import web

from tests.app.online.meters.peers import SECRET, Broker, http_server, make_certificates
from valleyfill.inputs import parse_meter
from valleyfill.online.meters import http, mqtt
from valleyfill.online.meters.access import PASSWORD_VARIABLE, trust
from valleyfill.online.meters.payload import MAX_BYTES


async def first(url, ca=None):
    meter = parse_meter(url, "W", "url", "unit")
    async with aclosing((mqtt if meter.is_mqtt else http).payloads(meter, trust(ca))) as stream:
        news = await anext(stream)
    return str(news) if isinstance(news, Exception) else news


async def test_a_broker_needs_the_password_and_a_trusted_certificate(tmp_path, monkeypatch):
    broker = Broker(tmp_path)
    url = f"mqtts://site@{broker.address}/t"
    async with broker.running():
        assert "refuses the login" in await first(url, broker.ca)
        monkeypatch.setenv(PASSWORD_VARIABLE, f"{SECRET}/#")
        assert await first(url, broker.ca) is None
        assert await first(f"mqtt://site@{broker.plain_address}/t") is None
        assert "refuses the login" in await first(f"mqtt://{broker.plain_address}/t")
        assert "not trusted" in await first(url)
        assert "not trusted" in await first(url.replace("127.0.0.1", "localhost"), broker.ca)


async def test_an_http_server_that_behaves_badly(tmp_path, monkeypatch):
    async def answer(request):
        match request.path[1:]:
            case "hang":
                await asyncio.Event().wait()
            case "endless":
                response = web.StreamResponse()
                await response.prepare(request)
                while True:
                    await response.write(b"1" * 65_536)
                    await asyncio.sleep(0)
            case "cut":
                response = web.StreamResponse(headers={"Content-Length": "4"})
                await response.prepare(request)
                await response.write(b"42")
                request.transport.close()
                return response
            case "go":
                return web.Response(status=302, headers={"Location": request.query.get("to", "go")})
            case "login":
                return web.Response(text=request.headers.get("Authorization", "none"))
        return web.Response(status=int(request.path[1:]), text="0")

    ca, *identity = make_certificates(tmp_path)
    async with http_server(answer) as at, http_server(answer, *identity) as tls_at:
        assert len(await first(f"http://{at}/endless")) == MAX_BYTES + 1
        assert "does not answer" in await first(f"http://{at}/cut")
        assert await first(f"http://{at}/500") == "it answers HTTP 500"
        assert "refuses the login" in await first(f"http://{at}/401")
        assert "again and again" in await first(f"http://{at}/go")
        assert "another server" in await first(f"http://{at}/go?to=https://{tls_at}/login")
        assert await first(f"http://a:b%2F@{at}/go?to=login") == b"Basic YTpiLw=="
        monkeypatch.setenv(PASSWORD_VARIABLE, SECRET)
        assert await first(f"https://bearer@{tls_at}/login", ca) == b"Bearer s3cret"
        assert await first(f"http://{at}/login") == b"none"
        assert "not trusted" in await first(f"https://{tls_at}/login")
        monkeypatch.setattr(http, "PATIENCE_S", 0.05)
        assert "does not answer" in await first(f"http://{at}/hang")
