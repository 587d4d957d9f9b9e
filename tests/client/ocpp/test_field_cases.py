"""Faults that users of other schedulers met with their chargers."""

from datetime import timedelta

import pytest

from tests.client.ocpp.rig import VALLEY
from tests.street import at
from valleyfill_client.ocpp import charger as charger_module
from valleyfill_client.ocpp import link


@pytest.mark.parametrize(
    ("power_kw", "phases", "takes", "limit", "planned_w"),
    [
        (11.04, 3, "A", (16.0, "A", 3), 11_040),
        (3.68, 1, "A,W", (16.0, "A", 1), 3_680),
        (11.04, 3, "W", (11_040, "W", 3), 11_040),
        (11.0, 3, "A", (15.9, "A", 3), 11_000),
        (1.38, 3, "A", (6.0, "A", 3), 4_140),
        (1.38, 3, "W", (4_140, "W", 3), 4_140),
    ],
)
async def test_the_limit_is_in_the_chargers_unit_rounded_down_and_never_below_6_a(
    rig, charger, plug_in, power_kw, phases, takes, limit, planned_w
):
    await rig.bridge(power_kw=power_kw, phases=phases)
    await charger.takes(takes)
    await plug_in(charger)
    assert (await charger.profile()).limit == limit
    assert rig.evs["cp/1"].peak_w == planned_w


async def test_a_slow_clock_finds_the_schedule_in_force_and_the_start_unchanged(
    rig, new_charger, version, plug_in
):
    await rig.bridge()
    charger = await new_charger(version, clock=lambda: rig.clock() - 30)
    before_s = int(rig.clock())
    await plug_in(charger)
    profile = await charger.profile()
    assert before_s <= profile.origin.timestamp() + 60 <= rig.clock()
    assert profile.start == VALLEY


@pytest.mark.parametrize(
    ("answer", "reported"),
    [
        ({"status": "Rejected"}, "Rejected"),
        ({"status": "NotSupported"}, "NotSupported"),
        ("InternalError", "InternalError"),
        ("silence", "no answer"),
    ],
)
async def test_a_charger_that_takes_no_profile_is_reported_and_counts_as_charging_now(
    rig, charger, plug_in, caplog, monkeypatch, answer, reported
):
    if answer == "silence":
        monkeypatch.setattr(link, "ANSWER_TIMEOUT_S", 0.1)
    if reported == "NotSupported" and charger.protocol == "ocpp2.0.1":
        answer = "NotSupported"  # In this version it is an error, not a status.
    await rig.bridge()
    await charger.answer(SetChargingProfile=answer)
    await plug_in(charger)
    await rig.counted_from(at(18))
    assert any("'cp/1' counts as charging now" in m and reported in m for m in caplog.messages)
    assert list((await charger.asked("ClearChargingProfile")).values()) == [1_001_001]


@pytest.mark.parametrize("reboots", [True, False])
async def test_a_charger_that_reconnects_gets_its_profile_again(
    rig, charger, plug_in, monkeypatch, reboots
):
    monkeypatch.setattr(charger_module, "BOOT_S", 3600 if reboots else 0)
    await rig.bridge()
    transaction = await plug_in(charger)
    first = await charger.profile()
    await charger.drop()
    await rig.until(lambda: rig.evs["cp/1"].pinned)
    await charger.connect(rig.address)
    if reboots:
        await charger.boot()
    again = await charger.profile()
    assert (again.start, again.transaction, again.id) == (VALLEY, transaction, first.id)
    await rig.until(lambda: not rig.evs["cp/1"].pinned)


async def test_behind_a_dead_link_the_charger_starts_by_itself_and_the_plan_stays(
    rig, charger, new_charger, version, plug_in
):
    await rig.bridge()
    await plug_in(charger)
    profile = await charger.profile()
    rig.set_clock(19)
    await charger.drop()
    await rig.until(lambda: rig.evs["cp/1"].pinned)
    await plug_in(neighbour := await new_charger(version, "next-door"))
    await neighbour.profile()
    assert profile.start == VALLEY
    assert rig.evs["cp/1"].start_s == VALLEY.timestamp()


async def test_a_car_that_is_short_of_time_is_never_told_to_stop(rig, charger, plug_in):
    await rig.bridge(energy_kwh=15, power_kw=11, stay_hours=0.25)
    await plug_in(charger)
    assert (await charger.profile()).start is None
    await rig.counted_from(at(18))
    assert rig.evs["cp/1"].short_wh == pytest.approx(12_250, abs=200)


async def test_a_random_delay_is_allowed_for(rig, charger, plug_in):
    await rig.bridge(stay_hours=10, random_delay_s=600)
    await plug_in(charger)
    assert at(25) < (await charger.profile()).start <= at(28) - timedelta(hours=2, seconds=600)
