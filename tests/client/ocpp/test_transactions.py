"""Charger, bridge and server together, from plug-in to departure."""

import pytest

from tests.client.ocpp.chargers import ACCEPTED, Charger16, Charger201
from tests.client.ocpp.rig import VALLEY
from tests.processes import free_address
from tests.street import at, request, valley
from valleyfill_client import connect
from valleyfill_client.ocpp import stay


async def test_a_transaction_is_planned_into_the_valley_and_withdrawn_at_its_end(
    rig, charger, plug_in
):
    await rig.bridge()
    transaction = await plug_in(charger)
    profile = await charger.profile()
    assert (profile.connector, profile.transaction) == (1, transaction)
    assert (profile.start, profile.limit) == (VALLEY, (16, "A", 3))
    await rig.counted_from(VALLEY)
    await charger.stop(transaction)
    await rig.until(lambda: not rig.evs)


async def test_each_connector_of_each_charger_is_an_ev(rig, new_charger, plug_in):
    await rig.bridge(energy_kwh=1, power_kw=3.68)
    old, new = await new_charger(Charger16, "old"), await new_charger(Charger201, "näw one")
    for charger in (old, new):
        transactions = {1: await plug_in(charger), 2: await charger.start(2)}
        profiles = {}
        while len(profiles) < 2:
            profile = await charger.profile()
            profiles[profile.connector] = profile
        assert {c: profile.transaction for c, profile in profiles.items()} == transactions
        assert profiles[1].id != profiles[2].id
    await new.stop(transactions[1])
    await rig.until(lambda: rig.evs.keys() == {"old/1", "old/2", "näw one/2"})


async def test_a_repeated_start_is_the_same_transaction_and_a_new_one_replaces_it(rig, charger):
    await rig.bridge()
    await charger.connect(rig.address)
    first = await charger.start(timestamp=at(18).isoformat())
    ev = rig.gateway.evs["cp/1"]
    assert await charger.start(timestamp=at(18).isoformat()) == first
    assert rig.gateway.evs["cp/1"] is ev
    rig.set_clock(20)
    second = await charger.start()
    await charger.stop(first)
    assert second != first
    assert rig.gateway.evs["cp/1"].request.plug_in >= at(19.99)


@pytest.mark.parametrize(("said", "believed"), [(16, 16), (-9000, 18), (9000, 18)])
async def test_a_start_may_be_told_late_but_a_wrong_clock_is_not_believed(
    rig, charger, said, believed
):
    await rig.bridge()
    await charger.connect(rig.address)
    await charger.start(timestamp=at(said).isoformat())
    deadline_s = rig.gateway.evs["cp/1"].request.deadline.timestamp()
    assert deadline_s == pytest.approx(at(believed + 13).timestamp(), abs=60)


async def test_a_transaction_may_begin_before_its_evse_is_known(rig, new_charger):
    await rig.bridge()
    charger = await new_charger(Charger201)
    await charger.connect(rig.address)
    card = {"idToken": "card", "type": "ISO14443"}
    assert await charger.event("Started", "Authorized", "t", idToken=card) == {
        "idTokenInfo": ACCEPTED
    }
    await charger.event("Updated", "ChargingStateChanged", "t", evse={"id": 2})
    profile = await charger.profile()
    assert (profile.connector, profile.transaction, profile.start) == (2, "t", VALLEY)


async def test_a_newer_connection_replaces_one_that_seems_alive(
    rig, charger, new_charger, version, plug_in
):
    await rig.bridge()
    await plug_in(charger)
    await charger.profile()
    twin = await new_charger(version)
    await twin.connect(rig.address)
    await charger.asked("closed")
    await twin.boot()
    assert (await twin.profile()).start == VALLEY


AC = {"energyAmount": 3680, "evMinCurrent": 6, "evMaxCurrent": 32, "evMaxVoltage": 400}
DC = {"evMaxCurrent": 20, "evMaxVoltage": 400, "evEnergyCapacity": 40_000, "stateOfCharge": 80}


@pytest.mark.parametrize("early", [False, True])
@pytest.mark.parametrize(
    ("transfer", "car", "limit", "energy_kwh"),
    [
        ("AC_single_phase", {"acChargingParameters": AC}, (16, "A", 1), 3.68),
        ("AC_three_phase", {"acChargingParameters": AC | {"evMaxCurrent": 8}}, (8, "A", 3), 3.68),
        ("DC", {"dcChargingParameters": DC}, (8000, "W", None), 8),
    ],
)
async def test_what_the_car_says_replaces_the_settings(
    rig, new_charger, transfer, car, limit, energy_kwh, early
):
    await rig.bridge()
    charger = await new_charger(Charger201)
    await charger.connect(rig.address)
    if not early:
        await charger.start()
        await charger.profile()
    needs = {"requestedEnergyTransfer": transfer, "departureTime": at(27).isoformat(), **car}
    assert await charger.call("NotifyEVChargingNeeds", evseId=1, chargingNeeds=needs) == ACCEPTED
    if early:
        await charger.start()
    profile = await charger.profile()
    assert profile.limit == limit
    assert VALLEY <= profile.start <= at(26.25)
    planned = rig.gateway.evs["cp/1"].request
    assert (planned.energy_kwh, planned.deadline) == (energy_kwh, at(27))


async def test_a_car_that_needs_nothing_is_not_held(rig, charger, plug_in):
    await rig.bridge(energy_kwh=0)
    await plug_in(charger)
    assert (await charger.profile()).start is None


async def test_a_plan_that_moves_is_sent_again(rig, charger, plug_in):
    await rig.bridge()
    await plug_in(charger)
    first = await charger.profile()
    async with connect(rig.server, clock=rig.clock) as other:
        other.plug_in(request("lorry", plug_in=26, deadline=28, energy_kwh=100, power_kw=50))
        moved = await charger.profile()
        assert moved.id == first.id
        assert not at(24) < moved.start < at(28)
        await rig.counted_from(moved.start)


async def test_without_a_plan_a_car_is_held_briefly(rig, charger, plug_in, monkeypatch):
    monkeypatch.setattr(stay, "PROMPT_S", 0)
    rig.server = free_address()
    await rig.bridge()
    await plug_in(charger)
    hold = await charger.profile()
    assert at(18).timestamp() + 120 <= hold.start.timestamp() <= rig.clock() + 120
    await rig.serve(rig.server)
    assert (await charger.profile()).start == VALLEY


async def test_a_car_with_no_time_to_spare_is_not_held_for_its_plan(
    rig, charger, plug_in, monkeypatch
):
    monkeypatch.setattr(stay, "PROMPT_S", 0)
    await rig.serve(gather_s=0.1)
    await rig.bridge(stay_hours=2)
    await plug_in(charger)
    assert (await charger.profile()).start is None


async def test_an_unplaced_car_is_held_for_a_time_that_is_renewed(rig, charger, plug_in, caplog):
    await rig.serve(forecast=valley(limit_kw=10))
    await rig.bridge()
    await plug_in(charger)
    first = await charger.profile()
    assert at(18.25) <= first.start <= at(18.6)
    await rig.acknowledged()
    rig.set_clock(18.3)
    assert at(18.75) <= (await charger.profile()).start <= at(18.9)
    assert caplog.messages.count("'cp/1' is held: the limit leaves no room for it") == 1


async def test_on_a_fixed_horizon_an_unplaced_car_is_held_once(rig, charger, plug_in):
    await rig.serve(forecast=valley(limit_kw=10), live=False, expect=1, rounds=5)
    await rig.bridge()
    await plug_in(charger)
    assert at(18.5) <= (await charger.profile()).start <= at(18.6)


async def test_the_driver_is_shown_that_there_is_no_room_until_there_is(rig, new_charger, plug_in):
    await rig.serve(forecast=valley(limit_kw=17))
    await rig.bridge()
    first, second = await new_charger(Charger16, "first"), await new_charger(Charger201)
    transaction = await plug_in(first)
    await first.profile()
    await first.drop()
    await rig.until(lambda: rig.evs["first/1"].pinned)
    await plug_in(second)
    shown = (await second.asked("SetDisplayMessage"))["message"]
    assert "no room" in shown["message"]["content"]
    await first.connect(rig.address)
    await first.stop(transaction)
    assert (await second.profile()).start == VALLEY
    assert await second.asked("ClearDisplayMessage") == {"id": shown["id"]}


async def test_a_hold_that_lapses_out_of_reach_counts_as_a_start(rig, charger, plug_in):
    await rig.serve(forecast=valley(limit_kw=10))
    await rig.bridge()
    await plug_in(charger)
    await charger.profile()
    await charger.answer(SetChargingProfile="silence")
    await rig.acknowledged()
    rig.set_clock(18.3)
    await charger.profile()
    rig.set_clock(18.6)
    await charger.drop()
    await rig.counted_from(at(18.6))


async def test_an_ev_that_another_gateway_claims_is_let_go(rig, charger, plug_in):
    await rig.bridge()
    transaction = await plug_in(charger)
    await charger.profile()
    async with connect(rig.server, clock=rig.clock) as other:
        other.plug_in(request("cp/1"))
        await charger.asked("ClearChargingProfile")
        await charger.meter(transaction, 11, 1)
        await charger.stop(transaction)
    assert not rig.store.transactions


class TestMeterValues:
    @pytest.fixture
    async def transaction(self, rig, charger, plug_in):
        await rig.bridge()
        transaction = await plug_in(charger)
        await charger.profile()
        await rig.counted_from(VALLEY)
        while rig.store.transactions["cp/1"].release_s != VALLEY.timestamp():
            await charger.call("Heartbeat")  # Until the bridge has taken in the answer.
        return transaction

    async def test_a_car_that_did_not_start_is_planned_again(self, rig, charger, transaction):
        rig.set_clock(26.1)
        await charger.meter(transaction, 0, 0)
        assert (await charger.profile()).start == at(26.25)

    async def test_a_car_that_finishes_early_frees_its_slots(self, rig, charger, transaction):
        rig.set_clock(26.9)
        await charger.meter(transaction, 0, 8)
        await rig.until(lambda: len(rig.evs["cp/1"].shape_w) == 4)

    async def test_a_slow_car_is_counted_for_longer(self, rig, charger, transaction):
        rig.set_clock(27)
        await charger.meter(transaction, 10, 10)
        await rig.until(lambda: len(rig.evs["cp/1"].shape_w) == 9)

    async def test_the_register_alone_is_enough(self, rig, charger, transaction):
        for hour, energy_kwh in ((26.5, 5), (27, 10)):
            rig.set_clock(hour)
            await charger.meter(transaction, None, energy_kwh)
        await rig.until(lambda: len(rig.evs["cp/1"].shape_w) == 9)

    async def test_a_car_may_take_a_moment_to_stop_but_no_longer(self, rig, charger, transaction):
        await charger.meter(transaction, 11, 0.02)
        assert (await rig.gateway.evs["cp/1"].plan()).start == VALLEY
        rig.set_clock(18.1)
        await charger.meter(transaction, 11, 1)
        await rig.counted_from(at(18.1))

    async def test_a_reading_from_the_queue_raises_no_alarm(self, rig, charger, transaction):
        rig.set_clock(27)
        await charger.meter(transaction, 0, 0, ago_s=2 * 3600)
        assert (await rig.gateway.evs["cp/1"].plan()).start == VALLEY
