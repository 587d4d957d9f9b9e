"""Chargers that tell it wrong, late or not at all. One real command serves them all at once."""

import asyncio
import time
from base64 import b64encode

from tests.client.ocpp.scripted import Scripted, stamp
from tests.processes import address_of, started
from tests.street import serving

CHARGERS = """
[chargers]
sloppy = { circuit = "garage", phases = "l3l1l2" }
pinned.version = "1.6"
waiting.remote_start = "fleet"
keyed.password = "00ff10aa00ff10aa00ff10aa00ff10aa"
"""
NEW = ["ocpp2.0.1"]


class Site:
    def __init__(self, address, driver):
        self.address, self._driver, self.chargers = address, driver, []
        self._turned, announce = asyncio.Event(), driver.announce
        driver.announce = lambda turn: (announce(turn), self._turned.set())

    async def until(self, condition):
        """Unlike the street's, it serves many waiters at once."""
        while not condition():
            self._turned.clear()
            await self._turned.wait()

    async def charger(self, name, *protocols, **options):
        self.chargers.append(await Scripted(name).connect(self.address, *protocols, **options))
        return self.chargers[-1]

    def ev(self, ev_id):
        known = self._driver.transformer.roster.evs.get(ev_id)
        return known and known.declared

    async def planned(self, ev_id):
        await self.until(lambda: self.ev(ev_id) and self.ev(ev_id).start_s)
        return self.ev(ev_id)

    async def withdrawn(self, ev_id):
        await self.until(lambda: not self.ev(ev_id))


def energy_kwh(ev):
    return round(sum(ev.shape_w) / 4000)


async def sloppy(site):
    charger = await site.charger("sloppy", None)
    boot = {"chargePointVendor": 7, "chargePointSerialNumber": "9" * 26}
    assert (await charger.call("bootNotification", boot))["status"] == "Accepted"
    assert "currentTime" in await charger.call("Heartbeat", None)
    await charger.start(connectorId="2", idTag="c" * 21, meterStart="12.5", timestamp="?", x=[])
    ev = await site.planned("sloppy/2")
    assert (ev.circuit, ev.phases) == ("garage", "L1L2L3")


async def pinned(site):
    charger = await site.charger("pinned", [*NEW, "ocpp1.6"])
    assert charger.socket.subprotocol == "ocpp1.6"


async def keyed(site):
    key = b64encode(b"keyed:" + bytes.fromhex("00ff10aa" * 4)).decode()
    await site.charger("keyed", additional_headers={"Authorization": f"Basic {key}"})


async def waiting(site):
    charger = await site.charger("waiting")
    await charger.status("Preparing", 2)
    asked = await charger.calls["RemoteStartTransaction"].get()
    assert asked == {"connectorId": 2, "idTag": "fleet"}


async def power_cut(site):
    charger = await site.charger("power_cut")
    await charger.start()
    await site.planned(charger.ev_id)
    await charger.close()
    charger = await site.charger("power_cut")
    await charger.call("BootNotification", {})
    await charger.status("Available")
    await site.withdrawn(charger.ev_id)


async def nameless_stop(site):
    charger = await site.charger("nameless_stop")
    await charger.start()
    await charger.start(connectorId=2, meterStart=90_000)
    await site.planned("nameless_stop/2")
    stop = {"meterStop": 91_000, "reason": "EVDisconnected", "timestamp": stamp()}
    for _ in range(2):
        await charger.stop(-1, **stop)
    await site.withdrawn("nameless_stop/2")
    await site.planned(charger.ev_id)


async def elsewhere(site):
    charger = await site.charger("elsewhere")
    await charger.meter(4711, 9_000_000, 11_000)
    ev = await site.planned(charger.ev_id)
    assert ev.peak_w == 11_000 and ev.start_s <= time.time() + 1
    assert 0 not in await charger.limits()
    await charger.stop(4711, reason="EVDisconnected")
    await charger.meter(4711, 9_000_100, 11_000)
    await site.withdrawn(charger.ev_id)


async def queued(site):
    charger = await site.charger("queued")
    transaction = await charger.start(timestamp=stamp(7200))
    await charger.meter(transaction, 507_500, 7360, ago_s=3600)
    await charger.meter(transaction, 515_000, 7360)
    assert 0 not in await charger.limits()
    ev = await site.planned(charger.ev_id)
    assert energy_kwh(ev) == 5 and ev.start_s <= time.time() + 1


async def local_time(site):
    """From six hours ago, its stay of eight would be too short."""
    charger = await site.charger("local_time")
    await charger.start(timestamp=stamp(6 * 3600, zone=""))
    ev = await site.planned(charger.ev_id)
    assert (energy_kwh(ev), ev.short_wh) == (20, 0)


async def two_cards(site):
    charger = await site.charger("two_cards", NEW)
    for card in "ab":
        await charger.event("Started", "Authorized", card, meterValue=[], idToken=card)
    await charger.close()
    charger = await site.charger("two_cards", NEW)
    for evse, card in enumerate("ba", 1):
        await charger.event("Updated", "ChargingStateChanged", card, evse={"id": evse})
        await site.planned(f"two_cards/{evse}")


async def no_evse(site):
    charger = await site.charger("no_evse", NEW)
    await charger.call(
        "StatusNotification", {"evseId": 2, "connectorId": 1, "connectorStatus": "Occupied"}
    )
    amperes = [{"value": 16, "measurand": "Current.Import", "phase": f"L{n}"} for n in (1, 2, 3)]
    await charger.event("Updated", "MeterValuePeriodic", "t", meterValue={"sampledValue": amperes})
    assert (await site.planned("no_evse/2")).peak_w == 11_040


CASES = [sloppy, pinned, keyed, waiting, power_cut, nameless_stop]
CASES += [elsewhere, queued, local_time, two_cards, no_evse]


async def test_each_car_is_counted_as_it_is(tmp_path):
    others = (case.__name__ for case in CASES if f"\n{case.__name__}" not in CHARGERS)
    (tmp_path / "c.toml").write_text(CHARGERS + "".join(f"{name} = {{}}\n" for name in others))
    flags = ["--listen", "127.0.0.1:0", "--chargers", tmp_path / "c.toml", "--state", tmp_path]
    async with serving(time.time) as (driver, server):
        with started("ocpp", "--server", server, *flags) as bridge:
            site = Site(await asyncio.to_thread(address_of, bridge), driver)
            tries = (asyncio.wait_for(case(site), 30) for case in CASES)
            outcomes = await asyncio.gather(*tries, return_exceptions=True)
            await asyncio.gather(*(charger.close() for charger in site.chargers))
            bridge.terminate()
            log = await asyncio.to_thread(bridge.stderr.read)
    failed = {case.__name__: error for case, error in zip(CASES, outcomes, strict=True) if error}
    assert not failed, log
    assert "Traceback" not in log
    assert log.count("'local_time' stamps its messages 360 min behind") == 1
