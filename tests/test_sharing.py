"""Cases that users of other load managers have met, planned ahead and live."""

from itertools import pairwise

import numpy as np
import pytest
from pytest import approx

import valleyfill
from tests.site import AMP_KW, Site, amps, car, energy_kwh, pauses, peak_kw, power_kw
from tests.street import HOUR_S, at, request
from valleyfill import Status
from valleyfill_core.series import Daily
from valleyfill_core.transformer.network import Circuit, Network

QUARTERS = np.arange(18.125, 22, 0.25)


def ahead(requests, limit_kw=None, **hourly):
    """`hourly` has a value for each hour from 18:00 on."""
    slots = {name: np.repeat(values, 4) for name, values in hourly.items()}
    base_kw, more = slots.pop("base", np.zeros(16)), {"limit_kw": limit_kw, "seed": 1}
    if "target" in slots:
        more["target_kw"] = slots["target"]
    return list(valleyfill.plan(base_kw, requests, start=at(18), **more).plans.values())


def live(requests, limit_kw=None, **hourly):
    edges_s = np.arange(25.0) * HOUR_S
    parts = {
        name: Daily(edges_s, np.roll(np.pad(np.array(kw, float), (0, 24 - len(kw)), "edge"), 18))
        for name, kw in hourly.items()
    }
    site = Site(limit_kw, **parts)
    site.arrive(*requests)
    return site.wait(18.3)


both_ways = pytest.mark.parametrize("plan", [ahead, live])


def total_amps(plans, hours=QUARTERS):
    return {sum(amps(plan, hour) for plan in plans) for hour in hours}


@both_ways
def test_three_equal_cars_use_all_35_amps_and_get_equal_energy(plan):
    plans = plan([car(ev_id) for ev_id in "abc"], 35 * AMP_KW)
    assert total_amps(plans) == {35} and peak_kw(plans) <= 8.05
    assert [each.energy_kwh for each in plans] == approx([8.05 * 4 / 3] * 3, rel=0.05)
    assert {each.status for each in plans} == {Status.CURTAILED}
    assert {amps(each, hour) for each in plans for hour in QUARTERS} <= set(range(6, 17))


@pytest.mark.parametrize("hours", [4, 8])
@pytest.mark.parametrize("into_slot_s", [0, 15, 45, 90, 450, 840, 890])
def test_their_energy_is_equal_whenever_in_a_slot_they_come(into_slot_s, hours):
    """With the bridge's defaults. The transformer takes a last slot of seconds for a whole one."""
    site, hour = Site(35 * AMP_KW), 18 + into_slot_s / 3600
    terms = {"max_pauses": 3, "first_kwh": 3, "finish_early": 0.25}
    first, *others = (
        car(ev_id, hour, hour + hours, 6.25 * hours, most, **terms)
        for ev_id, most in zip("abc", (32, 32, 30), strict=True)
    )
    site.wait(hour)
    site.arrive(first)
    site.arrive(*others)
    plans = site.wait(hour + 0.01)
    assert list(map(energy_kwh, plans)) == approx([8.05 * hours / 3] * 3, rel=0.04)


def test_three_cars_that_come_one_after_another_share_the_35_amps_too():
    site = Site(35 * AMP_KW)
    for ev_id, hour in zip("abc", (18, 18.2, 18.4), strict=True):
        site.wait(hour)
        site.arrive(car(ev_id, hour))
    plans = site.wait(22)
    assert total_amps(plans, [18.1]) == {16} and total_amps(plans, [18.3]) == {32}
    assert total_amps(plans, [18.41, *QUARTERS[2:]]) == {35} and peak_kw(plans) <= 8.05
    energies = [each.energy_kwh for each in plans]
    assert max(energies) < 1.1 * min(energies) and not any(map(pauses, plans))


@both_ways
def test_two_cars_that_just_fit_are_both_full(plan):
    plans = plan([request(ev_id, 18, 22, 22, 11, min_power_kw=4.14) for ev_id in "ab"], 11)
    assert [each.status for each in plans] == [Status.SCHEDULED] * 2
    assert list(map(energy_kwh, plans)) == approx([22, 22], abs=0.02) and peak_kw(plans) <= 11


@both_ways
def test_two_cars_use_all_17_amps_of_solar(plan):
    cars = [car(ev_id, energy_kwh=17 * AMP_KW * 2) for ev_id in "ab"]
    assert total_amps(plan(cars, target=[17 * AMP_KW] * 4)) == {17}


@both_ways
@pytest.mark.parametrize(
    ("free_kw", "asked"),
    [
        (3, request("a", 18, 22, 20, 11.04, min_power_kw=4.14, power_step_kw=0.69)),
        (6.5 * AMP_KW, car(min_power_kw=7 * AMP_KW)),
        (6.9 * AMP_KW, car(min_power_kw=6.5 * AMP_KW)),
        (15 * AMP_KW, car(min_power_kw=16 * AMP_KW)),
    ],
    ids=["three phases", "7 A", "between steps", "on or off"],
)
def test_a_least_power_above_the_free_room_means_nothing(plan, free_kw, asked):
    (only,) = plan([asked], 10 + free_kw, base=[10] * 4)
    assert (only.profile, only.energy_kwh) == ((), 0)
    assert only.status == Status.UNPLACED


def test_what_one_car_does_not_take_goes_to_the_other():
    site = Site(25 * AMP_KW)
    site.arrive(car("a", amps=32), car("b", amps=32))
    plans = site.drive(18.1, a=lambda kw: min(kw, 5 * AMP_KW), b=lambda kw: kw)
    assert {tuple(amps(each, hour) for each in plans) for hour in [18.05, *QUARTERS]} == {(6, 19)}


@both_ways
def test_the_first_energy_comes_now_and_the_rest_in_the_valley(plan):
    asked = request("a", 18, 31, 36, 11, min_power_kw=4.14, first_kwh=6, max_pauses=1)
    (only,) = plan([asked], base=[40] * 7 + [10] * 5 + [40])
    assert (only.status, only.start, pauses(only)) == (Status.SCHEDULED, at(18), 1)
    assert energy_kwh(only, 18.75) >= 6 and energy_kwh(only, 25) == approx(6, abs=0.6)
    assert energy_kwh(only, 30) == approx(36, abs=0.02)


def test_the_dear_hour_is_skipped():
    asked = request("a", 18, 22, 33, 11, min_power_kw=4.14, max_pauses=1)
    prices = {"prices": np.repeat([1, 1, 9, 1], 4), "price_weight": 1}
    (only,) = valleyfill.plan(np.full(16, 5), [asked], start=at(18), **prices).plans.values()
    assert only.profile == ((at(18), 11), (at(20), 0), (at(21), 11), (at(22), 0))


@both_ways
def test_a_higher_priority_gets_more_of_what_is_scarce(plan):
    first, other = plan([car("a", priority=4), car("b")], 21 * AMP_KW)
    assert 1.5 < first.energy_kwh / other.energy_kwh < 2.5
    assert total_amps([first, other]) == {21}


@both_ways
@pytest.mark.parametrize(("wanted_kwh", "late_kwh"), [(5, 0), (10, 10 - 7.36)])
def test_the_end_of_a_stay_is_only_for_what_does_not_fit_before(plan, wanted_kwh, late_kwh):
    (only,) = plan([car(energy_kwh=wanted_kwh, finish_early=0.5)], base=[20, 20, 5, 5])
    assert only.status == Status.SCHEDULED
    assert wanted_kwh - energy_kwh(only, 20) == approx(late_kwh, abs=0.02)


@both_ways
def test_chargers_that_are_on_or_off_take_turns(plan):
    plans = plan([car(ev_id, energy_kwh=10, min_power_kw=99) for ev_id in "ab"], 20 * AMP_KW)
    assert {power_kw(each, hour) for each in plans for hour in QUARTERS} == {0, 3.68}
    assert total_amps(plans) == {16} and not any(map(pauses, plans))
    assert all(abs(a.energy_kwh - b.energy_kwh) < 2 for a, b in pairwise(plans))


def ahead_on(circuits, house_kw, requests, folder):
    lines = []
    for name, circuit in circuits.items():
        lines += [f"[circuits.{name}]", *(f"{key} = {value!r}" for key, value in circuit.items())]
    lines += ["[circuits.house]", "parent = 'main'", "base = 'house.csv'"]
    (folder / "network.toml").write_text("\n".join(lines))
    rows = (f"{hour:02}:00,{','.join(map(str, house_kw))}\n" for hour in range(24))
    (folder / "house.csv").write_text("time,l1_kw,l2_kw,l3_kw\n" + "".join(rows))
    schedule = valleyfill.plan(
        np.zeros(16), requests, start=at(18), seed=1, network=folder / "network.toml"
    )
    return list(schedule.plans.values())


def live_on(circuits, house_kw, requests, _):
    tree = {name: Circuit(**circuit) for name, circuit in circuits.items()}
    loads = {"house": tuple(map(Daily.constant, house_kw))}
    site = Site(network=Network(tree | {"house": Circuit("main")}, loads=loads))
    site.arrive(*requests)
    return site.wait(18.3)


@pytest.mark.parametrize("plan", [ahead_on, live_on])
@pytest.mark.parametrize(
    ("circuits", "house_a", "lines", "right_a"),
    [
        ({"main": {"amps": 20}}, (0, 0, 0), ["L1", "L2", "L3"], 16),
        ({"main": {"amps": 25}}, (1, 16, 16), ["L1"], 16),
        ({"main": {"amps": 25}}, (1, 16, 16), ["L2"], 9),
        ({"main": {"kw": 2.5}, "garage": {"parent": "main", "amps": 32}}, (0, 0, 0), ["L1"], 10),
    ],
    ids=["a car on each line", "on the house's idle line", "on a busy line", "a weak parent"],
)
def test_a_car_gets_what_its_own_line_has_left(plan, circuits, house_a, lines, right_a, tmp_path):
    cars = [car(line, circuit=[*circuits][-1], phases=line) for line in lines]
    plans = plan(circuits, [round(a * AMP_KW, 3) for a in house_a], cars, tmp_path)
    assert {amps(each, hour) for each in plans for hour in QUARTERS} == {right_a}


def test_one_that_is_to_finish_early_leans_toward_the_start_of_its_stay():
    plain, early = (ahead([car(energy_kwh=7, finish_early=share)])[0] for share in (0, 0.25))
    # Spread evenly, they would have half and two thirds by then.
    assert energy_kwh(plain, 20) == approx(3.5, abs=0.3) and energy_kwh(early, 20) > 0.75 * 7


@both_ways
def test_finishing_early_costs_no_energy(plan):
    (only,) = plan([car(energy_kwh=14.72, finish_early=0.25)], base=[0, 0, 0, 9])
    assert only.energy_kwh == approx(14.72, abs=0.02)


def test_cars_that_go_short_use_the_room_up_to_a_deadline_in_mid_slot():
    plans = live([car(ev_id, deadline=19.2) for ev_id in "abc"], 35 * AMP_KW)
    assert sum(each.energy_kwh for each in plans) == approx(8.05 * 1.2, abs=0.02)


def test_two_cars_that_just_fit_by_a_deadline_in_mid_slot_are_both_full():
    plans = live([request(ev_id, 18, 22.1, 22.5, 11, min_power_kw=1.38) for ev_id in "ab"], 11)
    assert [each.energy_kwh for each in plans] == approx([22.5, 22.5], abs=0.05)
