"""What a link lets its holder do, over HTTP, with a real transformer."""

import asyncio
import logging
from contextlib import AsyncExitStack

import aiohttp
import numpy as np
import pytest

from tests.client.ocpp import rig as rigs
from tests.client.ocpp.rig import VALLEY
from tests.client.ocpp.scripted import Scripted
from tests.street import at
from valleyfill_client.ocpp.bridge import Bridge
from valleyfill_client.ocpp.driver import links, web
from valleyfill_client.ocpp.driver.desk import Desk
from valleyfill_client.ocpp.driver.habits import Habits
from valleyfill_client.ocpp.driver.links import Connector, Doorkeeper
from valleyfill_core.series import Daily
from valleyfill_server.machine.forecast import Forecast


class Site:
    def __init__(self, rig, folder, http):
        self.rig, self.folder, self.http, self.bridges = rig, folder, http, []
        with links.editing(folder) as known:
            for number in (1, 2):
                known.add(Connector("cp", number))
        self.tokens = {connector.number: token for connector, token in known.tokens.items()}

    async def start(self, **settings):
        rig = self.rig
        await rig.bridge(self.folder, **settings)
        desk = Desk(self.bridges[-1], Habits(self.folder), rig.clock)
        page = web.serve_page(desk, Doorkeeper(self.folder), "127.0.0.1:0", None)
        self.url = f"http://{await rig.bridges.enter_async_context(page)}/stay"
        self.charger = await Scripted("cp").connect(rig.address)
        rig.bridges.push_async_callback(self.charger.close)
        await self.charger.call("BootNotification", {})

    async def plug_in(self, connector=1, card="SECRET-CARD"):
        stamp = at(0).fromtimestamp(self.rig.clock(), at(0).tzinfo).isoformat()
        await self.charger.status("Preparing", connector)
        return await self.charger.start(connectorId=connector, idTag=card, timestamp=stamp)

    async def ask(self, method="GET", connector=1, headers=(), **more):
        headers = {"Authorization": f"Bearer {self.tokens[connector]}", **dict(headers)}
        async with self.http.request(method, self.url, headers=headers, **more) as response:
            assert response.headers["Cache-Control"] == "no-store"
            is_json = response.content_type == "application/json"
            return response.status, await response.json() if is_json else None

    async def stay(self, condition=lambda stay: stay["state"] != "planning", connector=1):
        """Looks as the page does, until the condition holds."""
        stay = None
        for _ in range(1000):
            if condition(stay := (await self.ask(connector=connector))[1]["stay"]):
                return stay
            await asyncio.sleep(0.01)
        raise AssertionError(stay)

    async def wish(self, connector=1, **wish):
        stay = await self.stay(bool, connector)
        status, answer = await self.ask("POST", connector, json={"stay": stay["id"], **wish})
        assert status == 200, answer


@pytest.fixture
async def site(rig, tmp_path, monkeypatch):
    async with AsyncExitStack() as stack:
        site = Site(rig, tmp_path, await stack.enter_async_context(aiohttp.ClientSession()))

        def kept(*parts, **more):
            site.bridges.append(Bridge(*parts, **more))
            return site.bridges[-1]

        monkeypatch.setattr(rigs, "Bridge", kept)
        monkeypatch.setattr(web, "LOOKS", (10_000, 0.1))
        yield site


def waits(stay):
    return stay["state"] == "waiting"


async def test_a_fixed_car_hurries_through_a_restart_and_goes_back_to_the_valley(site):
    await site.start()
    await site.plug_in()
    assert (await site.stay(waits))["profile"][0] == [VALLEY.timestamp(), 11.04]
    assert await site.charger.limits() == [0, 16]
    await site.wish(hurries=True)
    assert await site.charger.limits() == [16]
    await site.start()
    stay = await site.stay()
    assert (stay["state"], stay["hurries"], stay["shortfall"]) == ("charging", True, None)
    assert stay["departure_s"] == pytest.approx(at(31).timestamp(), abs=60)
    assert await site.charger.limits() == [16]
    await site.wish(hurries=False)
    assert await site.charger.limits() == [0, 16]
    await site.rig.counted_from(VALLEY)


async def test_a_hurry_keeps_the_limit(site):
    edges_s, base_kw = np.array([0.0, 2, 4, 18, 18.5, 24]) * 3600, np.array([20.0, 5, 20, 30, 20])
    forecast = Forecast({"base": Daily(edges_s, base_kw), "limit": Daily.constant(35)})
    await site.rig.serve(forecast=forecast)
    await site.start()
    await site.plug_in()
    await site.stay(waits)
    await site.wish(hurries=True)
    stay = await site.stay(waits)
    assert stay["hurries"] and stay["shortfall"] is None
    assert at(18.5).timestamp() <= stay["profile"][0][0] <= at(19).timestamp()


async def test_a_throttled_car_by_default_gets_some_first_and_ends_early(site):
    await site.start(throttle=True)
    await site.plug_in()
    stay, request = await site.stay(), site.rig.gateway.evs["cp/1"].request
    assert (request.first_kwh, request.finish_early) == (3, 0.25)
    assert stay["state"] == "charging" and stay["profile"][-1][0] <= at(27.75).timestamp()


async def test_a_throttled_car_follows_its_driver(site):
    await site.start(throttle=True, finish_early=0)
    await site.plug_in()
    usual = await site.stay()
    assert usual["profile"][0][0] < at(18.3).timestamp()
    assert at(24).timestamp() < usual["profile"][-1][0] <= at(28).timestamp()
    await site.wish(hurries=True)
    await site.stay(lambda stay: stay["profile"] and stay["profile"][-1][0] < at(20.5).timestamp())
    await site.wish(hurries=False)
    await site.stay(lambda stay: stay["profile"] and stay["profile"][-1][0] > at(24).timestamp())
    await site.wish(energy_kwh=50, departure_s=at(20).timestamp())
    stay = await site.stay(lambda stay: stay["shortfall"] == "time" and stay["will_kwh"] > 15)
    assert (stay["energy_kwh"], stay["departure_s"]) == (50, at(20).timestamp())
    assert stay["will_kwh"] <= 22.08


async def test_habits_survive_a_restart_and_a_cards_prevail(site):
    await site.start()
    transaction = await site.plug_in()
    await site.wish(energy_kwh=9, departure_s=at(29).timestamp(), remember="connector")
    await site.wish(
        energy_kwh=12, departure_s=at(30).timestamp(), remember="card", zone="Asia/Tokyo"
    )
    assert (
        "secret" not in (str(await site.ask()) + (site.folder / "habits.json").read_text()).lower()
    )
    await site.charger.stop(transaction, reason="Local")
    await site.charger.status("Available")
    await site.start()
    await site.plug_in(1, "other")
    await site.plug_in(2, "secret-card")
    stays = [await site.stay(connector=number) for number in (1, 2)]
    assert [(stay["energy_kwh"], stay["departure_s"]) for stay in stays] == [
        (9, at(29).timestamp()),
        (12, at(30).timestamp()),
    ]
    assert (await site.ask())[1]["habits"]["card"] is None
    await site.wish(2, forget="card")
    assert "card:" not in (site.folder / "habits.json").read_text()


async def test_bad_requests_change_nothing_and_log_no_link(site, caplog):
    caplog.set_level(logging.DEBUG)
    await site.start()
    await site.plug_in()
    before = await site.stay(waits)
    good = {"stay": before["id"], "hurries": True}
    for bad in [
        {"energy_kwh": float("nan")},
        {"energy_kwh": "5"},
        {"energy_kwh": 10**400},
        {"departure_s": at(17).timestamp()},
        {"departure_s": 1e18},
        {"hurries": 1},
        {"remember": ["card"]},
        {"remember": "card", "zone": "../x"},
        {"stay": "an earlier one"},
        {"connector": 2},
    ]:
        status, answer = await site.ask("POST", json=good | bad)
        assert status == 400 and answer["error"], bad
    for body, status in [(b"[" * 1000, 400), (b"\xff", 400), (b"[]", 400), (b" " * 2000, 413)]:
        assert (await site.ask("POST", data=body))[0] == status
    assert (await site.ask("POST", 2, json=good))[0] == 400
    assert (await site.ask("POST", 1, {"Sec-Fetch-Site": "cross-site"}, json=good))[0] == 403
    assert (await site.ask("POST", 1, {"Authorization": ""}, json=good))[0] == 404
    assert await site.stay() == before
    assert (await site.ask(connector=2))[1]["stay"] is None

    statuses = [(await site.ask("POST", json={"stay": before["id"]}))[0] for _ in range(10)]
    assert (statuses[0], statuses[-1]) == (200, 429)
    assert (await site.ask("POST", 2, json={}))[0] == 200
    assert site.tokens[1] not in caplog.text

    (site.folder / "links.json").write_text("{")
    assert (await site.ask())[0] == 404
    assert "no driver's link works" in caplog.text
