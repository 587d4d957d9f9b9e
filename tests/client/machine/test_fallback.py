"""Gateways that have lost their transformer, and keep to the room that they last knew."""

from random import Random

import numpy as np
import pytest

from tests.street import HOUR_S, at, request, transformer, valley
from valleyfill.offline import virtual
from valleyfill.offline.virtual import Street
from valleyfill_client import Origin, Status
from valleyfill_client.machine.machine import BATCH, GatewayMachine


def street_with(limit_kw, gateways=1, seed=0):
    """The base load is 20 kW, and 5 kW from hour 26 to 28."""
    now_s = at(18).timestamp()
    street = Street(transformer(now_s, valley(limit_kw)), now_s, Random(seed))
    return street, [street._connect() for _ in range(gateways)]


def lose_server(street, gateways, arrivals=(), seconds=61):
    for gateway in gateways:
        gateway.lose_link(street.now_s)
    for number, asked in enumerate(arrivals):
        gateways[number % len(gateways)].plug_in(asked, street.now_s)
    for gateway in gateways:
        gateway.work(street.now_s + seconds)
    return [gateway.plan(ev_id) for gateway in gateways for ev_id in gateway.evs]


def load_kw(plans, requests):
    """In each minute from hour 18 on. A car that has begun takes its whole charge."""
    hours = 18 + np.arange(4 * 24 * 60) / 60 + 1e-6
    total_kw = np.where((hours % 24 >= 2) & (hours % 24 < 4), 5.0, 20.0)
    asked = {each.ev_id: each for each in requests}
    for plan in plans:
        if plan.start:
            begins = (plan.start - at(0)).total_seconds() / HOUR_S
            ends = begins + asked[plan.ev_id].energy_kwh / plan.power_kw
            total_kw += plan.power_kw * ((hours >= begins) & (hours < ends))
    return total_kw


@pytest.mark.parametrize("seed", range(5))
def test_one_gateway_charges_all_that_fits_even_if_only_just(seed):
    """Ten lanes for 12 hours, cut at random into 60 charges."""
    random, quarters = Random(seed), []
    for _ in range(10):
        cuts = [0, *sorted(random.sample(range(1, 48), 5)), 48]
        quarters += np.diff(cuts).tolist()
    requests = [request(f"ev{n}", 18.25, 30.25, 4 * q, 16) for n, q in enumerate(quarters)]
    plans = lose_server(*street_with(180, seed=seed), requests, 900)
    assert {(plan.status, plan.origin) for plan in plans} == {(Status.SCHEDULED, Origin.FALLBACK)}
    assert load_kw(plans, requests).max() == 180


@pytest.mark.parametrize("per_gateway", [20, 5, 1])
def test_unplaced_evs_queue_within_the_room_and_are_warned_of(per_gateway, monkeypatch):
    monkeypatch.setattr(virtual, "EVS_PER_GATEWAY", per_gateway)
    street, _ = street_with(45, gateways=0)
    requests = [request(f"ev{n}", 18, 18 + 70 / 60, 11, 11) for n in range(20)]
    for asked in requests:
        street.plug_in(asked)
    street.run_until(street.now_s + 10)
    gateways = list(street._gateways.values())
    assert [plan.status for plan in street.plans(requests)].count(Status.UNPLACED) == 18

    plans = lose_server(street, gateways)
    assert all(plan.start for plan in plans)
    assert load_kw(plans, requests).max() <= 45
    assert sum("kWh short" in text for gateway in gateways for text in gateway.warnings) == 18


def test_separate_gateways_draw_by_the_room():
    """There is room for one EV in 20 kW of base load, and for four in the valley."""
    requests = [request(f"ev{n}", 22, 30, 5, 5) for n in range(400)]
    plans = lose_server(*street_with(25, gateways=400), requests, 4 * HOUR_S - 60)
    ev_kw = load_kw(plans, requests) - load_kw([], [])
    assert ev_kw[8 * 60 : 10 * 60].mean() > 2.5 * ev_kw[4 * 60 : 8 * 60].mean() > 0


def test_an_ev_for_which_there_is_never_room_waits():
    street, gateways = street_with(24)
    (plan,) = lose_server(street, gateways, [request(energy_kwh=30)])
    assert (plan.status, plan.origin, plan.start) == (Status.UNPLACED, Origin.FALLBACK, None)
    gateways[0].work(plan.hold_until.timestamp())
    assert gateways[0].plan("a").hold_until > plan.hold_until
    assert len(gateways[0].warnings) == 1


def test_room_that_an_ev_leaves_goes_to_one_that_was_short():
    street, (gateway,) = street_with(27)
    requests = [request(ev_id, 18, 20.5) for ev_id in "ab"]
    plans = sorted(lose_server(street, [gateway], requests), key=lambda plan: plan.start)
    assert [plan.status for plan in plans] == [Status.SCHEDULED, Status.SHORT]
    gateway.unplug(plans[0].ev_id)
    gateway.work(street.now_s + 62)
    assert gateway.plan(plans[1].ev_id).status == Status.SCHEDULED


def test_the_room_of_the_last_day_known_goes_on_beyond_the_horizon():
    street, (gateway,) = street_with(20)
    gateway.lose_link(street.now_s)
    gateway.plug_in(request(plug_in=90, deadline=110), now_s := at(90).timestamp())
    gateway.work(now_s + 61)
    assert gateway.plan("a").start == at(98)


def test_a_late_start_is_given_up_when_the_transformer_is_back():
    street, (gateway,) = street_with(27)
    lose_server(street, [gateway], [request(ev_id, 18, 20.5) for ev_id in "ab"])
    server, now_s = street.transformer, street.now_s + 62
    gateway.receive(server.view(server.open("again"), now_s), now_s)
    assert {gateway.plan(ev_id).status for ev_id in "ab"} == {Status.SCHEDULED, Status.WAITING}


def test_a_stay_that_is_long_over_gets_no_charge_on_either_side():
    street, _ = street_with(None)
    street.plug_in(request(plug_in=2, deadline=10))
    street.run_until(street.now_s + 5)
    plan = street.plan("a")
    assert (plan.status, plan.start, plan.short_kwh) == (Status.SHORT, None, 14)
    assert street.transformer.roster.evs["a"].declared.shape_w == ()


def test_one_call_deals_with_a_bounded_number_of_evs():
    gateway = GatewayMachine(Random(0), now_s := at(18).timestamp())
    for number in range(3 * BATCH):
        gateway.plug_in(request(f"ev{number}"), now_s)
    gateway.advance(now_s + 61)
    assert (len(gateway.warnings), gateway.is_busy) == (BATCH, True)
