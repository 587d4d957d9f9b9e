"""What goes to chargers: through the real command, and on a clock that a test sets."""

import asyncio
import time
from contextlib import aclosing
from types import SimpleNamespace

import numpy as np
import pytest

from tests.client.ocpp.chargers import ACCEPTED
from tests.client.ocpp.wallbox import Yard, periods
from tests.processes import address_of, started
from tests.street import Daily, Forecast, at, serving, until
from valleyfill_client.ocpp import schedule
from valleyfill_client.ocpp.form import Form
from valleyfill_client.ocpp.limit import Limit
from valleyfill_client.ocpp.lowerings import Lowerings
from valleyfill_client.ocpp.supply import Supply


def room(amperes):
    return Forecast({"base": Daily.constant(0.0), "limit": Daily.constant(amperes * 0.23)})


async def test_quirks_are_mended_through_the_command():
    async with serving(time.time) as (driver, server), aclosing(Yard()) as yard:
        evs = driver.transformer.roster.evs
        flags = ["--listen", "127.0.0.1:0", "--server", server, "--default-stay-hours", 1]
        with started("ocpp", *flags) as bridge:
            address = await asyncio.to_thread(address_of, bridge)
            watts = {"ChargingScheduleAllowedChargingRateUnit": "Power"}
            installed = await yard.add(address, "installed", installed_a=10)
            in_watts = await yard.add(address, "watts", says=watts)
            late, picky, mute, tripling = [await yard.add(address, name) for name in "lpmt"]
            dc = await yard.add(address, "dc", "2.0.1")
            late.rejects = lambda _: len(late.offered) == 1
            picky.rejects = lambda p: p["chargingProfileKind"] != "Relative" or not p["stackLevel"]
            dc.rejects = lambda p: "numberPhases" in periods(p)[0]
            mute.ignores = ["GetCompositeSchedule"]
            for box in yard.boxes:
                await box.start()
            await yard.until(lambda: all(box.profile() for box in yard.boxes))
            assert [box.limit() for box in yard.boxes] == [10, 7360, 32, 32, 32, 32, 32]
            assert in_watts.profile()["schedule"]["chargingRateUnit"] == "W"
            assert late.offered[0] == late.offered[1]
            await until(driver, lambda: evs[f"{installed.name}/1"].declared.peak_w == 2300)

            tries = len(picky.offered)
            await picky.call("BootNotification")
            await yard.until(lambda: len(picky.offered) > tries)
            assert not picky.rejects(picky.offered[tries])

            await tripling.meter(22_080)
            await until(driver, lambda: evs["t/1"].declared.peak_w == 22_080)
            await yard.until(lambda: tripling.limit() == 10.6)
            await tripling.meter(7300)
            await until(driver, lambda: evs["t/1"].declared.peak_w == 7360)
            bridge.terminate()
            log = await asyncio.to_thread(bridge.stderr.read)
            assert log.count("'t/1' draws 22.1 kW") == 1
            assert "Traceback" not in log


async def test_three_chargers_share_35_amperes_through_the_command():
    async with serving(time.time, forecast=room(35)) as (driver, server), aclosing(Yard()) as yard:
        evs, totals = driver.transformer.roster.evs, []
        flags = ["--listen", "127.0.0.1:0", "--server", server, "--throttle"]
        flags += ["--default-stay-hours", 4, "--default-energy-kwh", 25]

        def allowed():
            times_s = time.time() + np.arange(0, 4 * 3600, 120)
            return np.array([[box.limit(time_s) for time_s in times_s] for box in cars])

        with started("ocpp", *flags) as bridge:
            address = await asyncio.to_thread(address_of, bridge)
            cars = [
                await yard.add(address, "a"),
                await yard.add(address, "b", "2.0.1"),
                await yard.add(address, "c", installed_a=30),
            ]
            await yard.until(lambda: all(box.limit() == 6 for box in cars))
            assert all(box.profile("TxDefaultProfile")["stackLevel"] for box in cars)
            yard.watch = lambda: totals.append(allowed().sum(axis=0).max())
            await asyncio.gather(*(box.start() for box in cars))
            await yard.until(lambda: allowed().sum(axis=0).mean() >= 33)
            await yard.until(lambda: np.ptp(allowed().mean(axis=1)) <= 1.2)

            idle = await yard.add(address, "idle")
            await yard.until(lambda: idle.limit() == 6)
            await idle.socket.close()
            await yard.until(lambda: 27 <= allowed().sum(axis=0).max() <= 29)
            await idle.connect(address)
            await until(driver, lambda: "idle/1-idle" not in evs)
            await yard.until(lambda: allowed().sum(axis=0).mean() >= 33)
            assert max(totals) <= 35
            assert all(x["limit"] <= 30 for each in cars[2].offered for x in periods(each))


async def test_without_a_transformer_a_raise_waits_for_a_lowering():
    lowerings = Lowerings(SimpleNamespace(connected=False))
    raising = asyncio.create_task(lowerings.delay_raise())
    with lowerings.under_way():
        done, _ = await asyncio.wait([raising], timeout=0.1)
    assert not done
    assert await raising


class TestThrottled:
    @pytest.fixture
    async def transaction(self, rig, charger, plug_in):
        """With the strict peer: 16 A for two hours, which is all of its stay."""
        await rig.serve(forecast=room(20))
        await rig.bridge(throttle=True, power_kw=3.68, energy_kwh=7.36, stay_hours=2)
        await charger.answer(TriggerMessage=ACCEPTED)
        transaction = await plug_in(charger)
        assert await limits(charger) == [6]
        assert await limits(charger) == [16, 0]
        while not rig.store.transactions["cp/1"].has_profile:
            await charger.call("Heartbeat")
        return transaction

    async def test_a_full_car_frees_its_room(self, rig, charger, transaction):
        for hour, power_kw in ((18.5, 3.68), (18.51, 0), (18.54, 0)):
            rig.set_clock(hour)
            await charger.meter(transaction, power_kw, 1.84)
        while await limits(charger) != [0]:
            pass
        assert rig.gateway.evs["cp/1"].request.energy_kwh == pytest.approx(1.84)

    async def test_a_car_that_outlasts_its_defaults_goes_on_last(self, rig, charger, transaction):
        rig.set_clock(19.99)
        await charger.meter(transaction, 3.68, 7.32)
        assert (await limits(charger))[0] == 16
        request = rig.gateway.evs["cp/1"].request
        assert request.priority == 0.001
        assert request.deadline > at(20.9)

    async def test_a_sleeping_car_is_woken(self, rig, charger, transaction, caplog):
        rig.set_clock(18.03)
        await charger.meter(transaction, 0, 0)
        await charger.asked("ClearChargingProfile")
        assert (await limits(charger))[:2] == [0, 16]
        assert caplog.text.count("tries to wake it") == 1

    async def test_a_refusing_charger_keeps_its_room(self, rig, charger, transaction, caplog):
        await charger.answer(SetChargingProfile={"status": "Rejected"})
        rig.set_clock(18.5)
        await charger.meter(transaction, 1.5, 1.84)
        await rig.until(lambda: rig.evs["cp/1"].pinned)
        assert rig.evs["cp/1"].shape_w[0] == 3680
        assert caplog.text.count("following its last profile") == 1


async def limits(charger):
    *_, body = charger._parts(await charger.asked("SetChargingProfile"))
    return [period["limit"] for period in body["chargingSchedulePeriod"]]


def test_too_many_periods_are_only_ever_rounded_down():
    random = np.random.default_rng(1)
    for most in range(2, 12):
        wanted = schedule.tidied([*enumerate(random.integers(6, 33, 20).tolist()), (20, 0)])
        held, _ = Form(most_periods=most).fit(wanted)
        assert len(held) <= most
        assert schedule.lowest(held, wanted) == held
        assert held[0] == wanted[0]


def test_a_single_period_of_nothing_ends_at_the_start():
    _, body = Form(most_periods=1).written(((100, 0), (1000, 3.68)), Supply(3.68, 1, 230), 0)
    assert (len(body["chargingSchedulePeriod"]), body["duration"]) == (1, 960)


def test_an_installers_last_known_day_repeats():
    limit = Limit(((0, 32), (100_000, 10), (110_000, 32)), "A", None, 172_800)
    assert schedule.at(limit.kw(Supply(7.36, 1, 230), 150_000), 190_000) == 2.3
