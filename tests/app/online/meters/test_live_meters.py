"""The real command follows real peers, and a real gateway's car makes way."""

import asyncio
import json
from contextlib import asynccontextmanager

import aiohttp
from aiohttp import web

from tests.app.online.meters.peers import SECRET, Broker, http_server
from tests.app.online.rig import Rig, plans_of
from tests.processes import free_address
from tests.site import AMP_KW, car

BRISK = """
from valleyfill.online.meters import http, mqtt
http.POLL_S = mqtt.RETRY_S = 0.1
"""


async def serve(rig, *flags):
    fixed = "--tz", "UTC", "--listen", rig.address, "--seed", 1, "--state", "state"
    server = await rig.command("serve", *fixed, *flags, before=BRISK)
    await server.says("listening on")
    return server


class Car:
    """It draws what its newest plan says."""

    def __init__(self, rig):
        self._rig, self._profile = rig, ()

    async def plug_in(self, **terms):
        self._ev = (await self._rig.gateway()).plug_in(car(**terms))

    @property
    def amps(self):
        begun = (kw for time, kw in self._profile[::-1] if time.timestamp() <= self._rig.clock())
        return round(next(begun, 0) / AMP_KW)

    async def comes_to(self, amps):
        def is_there(plans):
            self._profile = plans[0].profile
            return self.amps == amps

        await plans_of([self._ev], is_there)


@asynccontextmanager
async def publishing(broker, payload):
    async def publish():
        while not ended.is_set():
            await asyncio.to_thread(broker.publish, payload())
            await asyncio.sleep(0.05)

    ended, task = asyncio.Event(), asyncio.create_task(publish())
    try:
        yield
    finally:
        ended.set()
        await task


def warnings(server, words):
    return sum(line.startswith("warning") and words in line for line in server.log)


def stored(rig):
    return b"".join(path.read_bytes() for path in (rig.folder / "state").iterdir())


async def test_over_mqtt_without_a_forecast(tmp_path):
    broker, page, homes_kw = Broker(tmp_path), free_address(), 5

    def reading():
        return json.dumps({"grid": {"power": 1000 * (homes_kw + ev.amps * AMP_KW)}})

    async with Rig(tmp_path) as rig:
        url = f"mqtts://site:{SECRET}%2F%23@{broker.address}/site/power#grid.power"
        meter = "--meter", url, "--meter-unit", "W", "--meter-ca", broker.ca, "--meter-timeout", 1
        server = await serve(rig, *meter, "--limit-kw", 14.6, "--failsafe-kw", 1.4, "--http", page)
        await server.says("can't be reached")
        shown = str(await rig.status())
        assert "can't be reached" in shown.replace("\\", "")
        async with aiohttp.ClientSession(f"http://{page}", raise_for_status=True) as session:
            for path in "/metrics", "/page/status":
                shown += await (await session.get(path)).text()

        ev = Car(rig)
        await ev.plug_in()
        async with broker.running():
            await ev.comes_to(6)
            async with publishing(broker, reading):
                await ev.comes_to(16)
                homes_kw = 11.5
                await ev.comes_to(13)
            for payload in ['{"grid": {"power": "unavailable"}}', reading()] * 5:
                broker.publish(payload)
            await server.says("no number")
            await ev.comes_to(6)  # It has fallen silent.
        async with broker.running(), publishing(broker, reading):
            await ev.comes_to(13)
        await server.kill()
        assert warnings(server, "can't be reached") == warnings(server, "no number") == 1

        async with broker.running():
            broker.publish(json.dumps({"grid": {"power": 0}}), retain=True)
            again = await serve(rig, *meter, "--limit-kw", 14.6, "--failsafe-kw", 1.7)
            await again.says("retained")
            await ev.comes_to(7)
        assert SECRET not in shown + "".join(server.log + again.log)


async def test_over_http_on_a_network_that_changes(tmp_path, monkeypatch):
    async def answer(request):
        amps = {"/old": 4, "/new": 13}[request.path] + ev.amps
        assert request.query["key"] == SECRET
        return web.json_response({"i": [30, f"{amps},0", -3]})

    def site(path=None):
        meter = f'meter = "http://{address}/{path}?key={SECRET}#i.0,i.1,i.2"\nmeter_unit = "A"\n'
        text = f"voltage_v = 230\n[circuits.main]\namps = 25\n{meter if path else ''}# end\n"
        (tmp_path / "n.toml").write_text(text)

    for name in "http_proxy", "HTTP_PROXY":
        monkeypatch.setenv(name, f"http://{free_address()}")
    monkeypatch.setenv("no_grpc_proxy", "127.0.0.1")
    monkeypatch.delenv("no_proxy", raising=False)
    monkeypatch.delenv("NO_PROXY", raising=False)
    async with Rig(tmp_path) as rig, http_server(answer) as address:
        ev = Car(rig)
        site("old")
        server = await serve(rig, "--network", "n.toml")
        await ev.plug_in(phases="L2")
        await ev.comes_to(16)
        site("new")
        await ev.comes_to(12)
        site()
        await server.says("kept the last good network: .* a meter at the root")
        await server.kill()
        assert not warnings(server, "the meter at")
        assert b"i.0,i.1,i.2" in stored(rig) and SECRET.encode() not in stored(rig)

        # A forecast that begins later. The 0 that stood for --base must not hold until then.
        hours = range(int(rig.clock()) // 3600 + 3, int(rig.clock()) // 3600 + 60)
        rows = "".join(f"{hour * 3600},{3 * 17 * AMP_KW}\n" for hour in hours)
        (tmp_path / "base.csv").write_text("time,kw\n" + rows)
        again = await serve(rig, "--network", "n.toml", "--base", "base.csv")
        await ev.comes_to(8)
        assert SECRET not in "".join(server.log + again.log)
