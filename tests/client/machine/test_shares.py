"""Throttled EVs without a transformer."""

from random import Random

import numpy as np
import pytest
from pytest import approx

from tests.site import AMP_KW, Site, amps, car, energy_kwh, pauses, peak_kw
from tests.street import at, request
from valleyfill_client import Origin, Status
from valleyfill_client.machine.machine import BATCH, GatewayMachine


def cut_off(limit_kw, requests, **more):
    site = Site(limit_kw, **more)
    for gateway in site.gateways:
        gateway.lose_link(site.now_s)
    for number, asked in enumerate(requests):
        site.gateways[number % len(site.gateways)].plug_in(asked, site.now_s)
    return site.gateways


def plans_at(hour, gateways):
    for gateway in gateways:
        gateway.work(at(hour).timestamp())
    return [gateway.plan(ev_id) for gateway in gateways for ev_id in gateway.evs]


def test_a_gateway_that_never_met_a_transformer_fills_its_cars():
    gateway = GatewayMachine(Random(0), now_s := at(18).timestamp())
    for asked in car("a", 18, 31, 20), car("tight"), car("first", 18, 31, 20, first_kwh=3):
        gateway.plug_in(asked, now_s)
    a, tight, first = plans_at(18.02, [gateway])
    assert (a.status, a.origin, pauses(a)) == (Status.SCHEDULED, Origin.FALLBACK, 0)
    assert energy_kwh(a, 31) == approx(20, abs=0.02) and energy_kwh(first, 19) >= 3
    assert (tight.status, tight.profile) == (Status.SHORT, ((at(18.02), 3.68), (at(22), 0)))
    assert plans_at(32, [gateway]) == [a, tight, first] and len(gateway.warnings) == 3


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("count", "limit_amps"), [(3, 35), (5, 30), (8, 60)])
def test_one_gateway_shares_its_room_fairly(count, limit_amps, seed):
    cars = [car(f"ev{n}", max_pauses=n % 2) for n in range(count)]
    plans = plans_at(18.02, cut_off(limit_kw := limit_amps * AMP_KW, cars, seed=seed))
    energies = np.array([plan.energy_kwh for plan in plans])
    assert peak_kw(plans) <= limit_kw + 1e-6 and energies.sum() >= 0.95 * limit_kw * 3.98
    assert energies.min() >= 0.8 * energies.mean()
    assert all(pauses(plan) <= asked.max_pauses for plan, asked in zip(plans, cars, strict=True))


@pytest.mark.parametrize("seed", range(3))
def test_no_car_gets_nothing_when_all_fit_at_their_least_power(seed):
    random = Random(seed)
    (gateway,) = gateways = cut_off(6 * 6 * AMP_KW, [], seed=seed)
    for n in range(6):
        plans_at(hour := 18 + 0.3 * n, gateways)
        asked = car(f"ev{n}", hour, hour + random.uniform(2, 8), random.uniform(10, 40))
        gateway.plug_in(asked, at(hour).timestamp())
        plans = plans_at(hour + 0.02, gateways)
    assert peak_kw(plans) <= 8.28 and not any(map(pauses, plans))
    assert min(plan.energy_kwh for plan in plans) >= 1.38


def test_throttled_cars_take_what_the_papers_leave():
    cars = [request("fixed", 18, 22, 7, 3.5), car("a"), car("b"), car("full", energy_kwh=0)]
    fixed, a, b, full = plans = plans_at(18.02, cut_off(6.9, cars))
    assert fixed.status == full.status == Status.SCHEDULED and peak_kw(plans) <= 6.9
    assert a.energy_kwh + b.energy_kwh > 0.95 * (6.9 * 3.98 - 7)
    assert a.energy_kwh == approx(b.energy_kwh, rel=0.25)


def test_room_that_a_car_leaves_goes_to_those_that_are_curtailed():
    site = Site(24 * AMP_KW)
    granted = site.arrive(*map(car, "abc"))
    site.gateway.lose_link(site.now_s)
    assert plans_at(19, site.gateways) == granted
    site.gateway.unplug("c")
    a, b = plans_at(19, site.gateways)
    assert amps(a, 19.01) + amps(b, 19.01) == 24 and peak_kw([a, b]) <= 5.52
    assert (pauses(a), pauses(b)) == (0, 0) and a.energy_kwh == approx(b.energy_kwh, rel=0.15)


@pytest.mark.parametrize("limit_kw", [None, 200])
def test_separate_gateways_do_not_herd(limit_kw):
    """All at once they would draw 442 kW, and spread evenly 92."""
    cars = [car(f"ev{n}", 18, 31, 20, amps=32) for n in range(60)]
    plans = plans_at(18.02, cut_off(limit_kw, cars, gateways=60))
    assert {plan.status for plan in plans} == {Status.SCHEDULED} and peak_kw(plans) < 1.5 * 92


def test_the_results_of_a_large_fitting_are_taken_in_batches():
    (gateway,) = cut_off(1, [car(f"ev{n}") for n in range(2 * BATCH)])
    now_s = at(18.02).timestamp()
    while not (job := gateway.take_long_job(now_s)):
        gateway.advance(now_s)
    job.finish(job.run(), now_s)
    gateway.advance(now_s)
    assert (len(gateway.warnings), gateway.is_busy) == (BATCH, True)
