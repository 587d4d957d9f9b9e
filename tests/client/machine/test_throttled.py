"""Throttled EVs on a live transformer: what their drivers ask for, and what their meters show."""

import numpy as np
import pytest
from pytest import approx

from tests.site import AMP_KW, Site, amps, car, energy_kwh, pauses, peak_kw, power_kw
from tests.street import at, request
from valleyfill_client import Curve, Origin, Status


def obey(kw):
    return kw


def two_cars(limit_amps=20, **more):
    site = Site(limit_amps * AMP_KW)
    site.arrive(car("a", **more), car("b", **more))
    return site


def test_an_arrival_lowers_a_running_car_and_a_departure_raises_it():
    site = Site(20 * AMP_KW)
    site.arrive(car("a"))
    site.wait(19.1)
    a, b = site.arrive(car("b", 19.1))
    assert amps(a, 19) == 16 and amps(a, 19.2) + amps(b, 19.2) == 20 and amps(b, 19.2) >= 6
    site.wait(20.1)
    gone = site.unplug("b")
    (a,) = site.wait(20.11)
    assert amps(a, 20.11) == 16 and not pauses(a) and amps(a, 20.09) + amps(gone, 20.09) == 20


@pytest.mark.parametrize("wanted_kwh", [7, 40])
def test_plans_stand_while_nothing_happens(wanted_kwh):
    site = two_cars(energy_kwh=wanted_kwh)
    for hour in np.arange(18.1, 22.5, 0.1):
        site.wait(hour)
    assert [len(plans) for plans in site.seen.values()] == [1, 1]


def test_an_update_keeps_the_past_and_changes_the_rest():
    site = Site(20 * AMP_KW)
    (before,) = site.arrive(car(energy_kwh=8))
    site.wait(19.1)
    for changes in {"energy_kwh": 12}, {"energy_kwh": 7, "amps": 10}, {"deadline": 21}:
        site.gateway.update(asked := car(**{"energy_kwh": 8} | changes), site.now_s)
        (plan,) = site.wait(site.hour + 0.01)
        assert (plan.status, pauses(plan)) == (Status.SCHEDULED, 0) and plan.end <= asked.deadline
        assert energy_kwh(plan) == approx(asked.energy_kwh, abs=0.02)
        assert energy_kwh(plan, 19.1) == approx(energy_kwh(before, 19.1))
    site.gateway.update(car(energy_kwh=1), site.now_s)
    assert site.plan("a").end == at(site.hour)
    with pytest.raises(ValueError, match="min_power_kw can't be set or unset"):
        site.gateway.update(request(), site.now_s)


def test_a_pinned_car_keeps_its_orders_until_it_is_freed():
    site = Site(20 * AMP_KW)
    (before,) = site.arrive(car("a"))
    site.gateway.pin("a", True)
    a, b = site.arrive(car("b"))
    assert a == before and b.status == Status.UNPLACED
    site.gateway.pin("a", False)
    a, b = site.wait(18.01)
    assert amps(a, 18.01) + amps(b, 18.01) == 20


def test_charge_now_takes_full_power_and_the_other_makes_way_and_comes_back():
    site = two_cars(energy_kwh=9)
    site.wait(18.6)
    site.gateway.charge_now("a", site.now_s)
    a, b = site.wait(22)
    assert (a.origin, amps(a, 18.61), energy_kwh(a)) == (Origin.IMMEDIATE, 16, approx(9, abs=0.02))
    assert amps(b, 18.61) == 0 and amps(b, 21.5) >= 6


def test_a_reading_every_second_of_cars_that_ramp_changes_no_plan():
    site, random = two_cars(), np.random.default_rng(0)

    def ramping():
        drawn_kw = 0

        def draw(kw):
            nonlocal drawn_kw
            drawn_kw = min(kw, drawn_kw + 0.3)
            return drawn_kw * random.uniform(0.97, 1.02)

        return draw

    site.drive(18.1, every_s=1, a=ramping(), b=ramping())
    assert [len(plans) for plans in site.seen.values()] == [1, 1]
    assert site.transformer.agenda.negotiations <= 3


def test_a_car_that_takes_less_causes_few_changes_and_gets_more_when_it_takes_more():
    site = two_cars(25, amps=32)
    a, b = site.drive(18.1, every_s=1, a=lambda kw: min(kw, 8 * AMP_KW), b=obey)
    assert (amps(a, 18.09), amps(b, 18.09)) == (9, 16)
    assert max(map(len, site.seen.values())) <= 5 and site.transformer.agenda.negotiations <= 7
    a, b = site.drive(18.2, a=obey, b=obey)
    assert a.energy_kwh > 10 and peak_kw([a, b]) <= 5.75


def test_a_tapering_car_causes_few_changes():
    site = two_cars(25, amps=32)
    site.drive(19, 5, a=lambda kw: min(kw, 3.2 - 3 * (site.hour - 18)), b=obey)
    assert amps(site.plan("b"), 18.99) == 19 and max(map(len, site.seen.values())) <= 15


def test_a_car_that_is_full_early_leaves_all_but_its_least_power():
    site = two_cars(22)
    site.drive(18.5, a=obey, b=obey)
    a, b = site.drive(19.5, a=lambda kw: 0, b=obey)
    assert (amps(a, 19.4), amps(b, 18.55), amps(b, 19.4)) == (6, 16, 16)
    assert len(site.seen["b"]) <= 3


@pytest.mark.parametrize("share", [0.85, 0.96, 1.08])
def test_a_car_that_is_off_its_plan_still_ends_full(share):
    site = Site(20 * AMP_KW)
    site.arrive(car(energy_kwh=8, finish_early=0.2))
    (plan,) = site.drive(22, 30, a=lambda kw: share * kw)
    assert site.metered_kwh("a") == approx(8, abs=0.1) and plan.status == Status.SCHEDULED
    assert not pauses(plan) and len(site.seen["a"]) <= 15


def test_a_car_that_ignores_its_orders_is_counted_at_what_it_draws():
    site = two_cars(24)
    _, b = site.drive(19, a=lambda kw: 16 * AMP_KW, b=obey)
    assert {amps(b, hour) for hour in (18.02, 18.5, 18.99)} == {8} and len(site.seen["b"]) <= 3
    a, b = site.drive(19.1, a=obey, b=obey)
    assert amps(b, 19.09) > 8 and amps(a, 19.09) + amps(b, 19.09) == 24


def test_the_papers_evs_have_a_profile_too():
    site = Site()
    curved = request("b", 18, 22, 8.5, 7, curve=Curve((3, 7, 7), 1800))
    for plan, powers in zip(site.arrive(request(), curved), ([7, 0], [3, 7, 0]), strict=True):
        assert [kw for _, kw in plan.profile] == powers and power_kw(plan, 17) == 0
        assert (plan.profile[0][0], plan.profile[-1][0]) == (plan.start, plan.end)
        assert energy_kwh(plan) == approx(plan.energy_kwh)
