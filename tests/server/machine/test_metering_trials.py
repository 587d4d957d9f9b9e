"""Meters on networks, and meters and cars that behave badly. Currents are at 230 V."""

from contextlib import closing
from dataclasses import replace
from random import Random

import numpy as np
import pytest

from tests.server.machine.test_metering import METERING, Metered
from tests.site import AMP_KW, Site, amps, car, pauses, power_kw
from tests.street import request, transformer
from valleyfill_core.transformer.network import Circuit, Network
from valleyfill_server.machine.metering.meters import ROOT, Metering
from valleyfill_server.store import Store

LEARNING = replace(METERING, learns_base=True)
NETWORK = Network({"main": Circuit(amps=35), "garage": Circuit("main", amps=20)})


def told(site, ev_id="a"):
    return amps(site.plan(ev_id), site.hour + 1e-4)


def read(site, total_amps, seconds=2):
    site.transformer.read_meter(ROOT, [total_amps * AMP_KW], site.now_s)
    site.run_until(site.now_s + seconds)


def on_lines(site, house, garage, seconds=10):
    """Cars "L1" and "L2" are in the garage. Gives what they are then told."""
    for _ in range(seconds // 2):
        cars = [told(site, line) if line in site._homes else 0 for line in ("L1", "L2", "L3")]
        below_kw = np.add(garage, cars) * AMP_KW
        site.transformer.read_meter("garage", below_kw, site.now_s)
        site.transformer.read_meter(ROOT, below_kw + np.multiply(house, AMP_KW), site.now_s)
        site.run_until(site.now_s + 2)
    return [told(site, line) for line in site._homes]


@pytest.mark.parametrize(("circuits", "l2_amps"), [({ROOT, "garage"}, 9), ({"garage"}, 16)])
def test_each_phase_of_each_metered_circuit_is_kept(circuits, l2_amps):
    site = Site(network=NETWORK, metering=Metering(frozenset(circuits)))
    on_lines(site, 0, [0, 0, 0])
    site.arrive(*(car(line, circuit="garage", phases=line) for line in ("L1", "L2")))
    assert on_lines(site, 0, [0, 0, 0]) == [16, 16]
    assert on_lines(site, 0, [8, 0, 15]) == [12, 16]
    assert on_lines(site, [0, 26, 0], [8, 0, 15]) == [12, l2_amps]
    smaller = {**NETWORK.circuits, "garage": Circuit("main", amps=18)}
    site.transformer.set_network(Network(smaller), site.now_s)
    assert on_lines(site, [0, 26, 0], [8, 0, 15], 80) == [10, l2_amps]


@pytest.mark.parametrize(("failsafe_kw", "stale_amps"), [(None, 16), (1.7, 7)])
def test_without_a_limit_only_the_failsafe_holds_cars_back(failsafe_kw, stale_amps):
    site = Site(metering=replace(LEARNING, failsafe_kw=failsafe_kw))
    read(site, 50), read(site, 50)
    site.arrive(car())
    assert told(site) == 16
    read(site, 66, 70)
    assert told(site) == stale_amps
    read(site, 50 + stale_amps), read(site, 50 + stale_amps)
    assert told(site) == 16


@pytest.mark.parametrize(
    ("metering", "gets"), [(METERING, 16), (LEARNING, 0), (replace(LEARNING, failsafe_kw=1.7), 7)]
)
def test_a_meter_that_never_speaks(metering, gets):
    site = Site(25 * AMP_KW, metering=metering)
    site.arrive(car())
    site.run_until(site.now_s + 12)
    assert told(site) == gets


@pytest.mark.parametrize("every_s", [2, 50])
@pytest.mark.parametrize("wild_amps", [1e6, -1e6])
def test_a_wild_first_reading_is_not_held(wild_amps, every_s):
    site = Site(25 * AMP_KW, metering=LEARNING)
    read(site, wild_amps, every_s)
    site.arrive(car())
    for _ in range(3):
        read(site, 13 + told(site), every_s)
    assert told(site) == 12


@pytest.mark.parametrize("wild_amps", [60, 1e6, -1e6])
def test_a_wild_reading_after_a_silence_changes_nothing(wild_amps):
    site = Metered(homes_amps=13)
    site.arrive(car())
    site.homes(13, 10)
    site.run_until(site.now_s + 70)
    site.homes(wild_amps, 2), site.homes(13, 20)
    assert set(site.offered[3:]) == {12} and not site.transformer.meters.stale


@pytest.mark.parametrize("off_s", [-4, 0, 6])
def test_fixed_power_cars_that_are_a_little_early_or_late_are_no_base_load(off_s):
    site = Site(40 * AMP_KW, metering=METERING)
    read(site, 5), read(site, 5)
    plans = site.arrive(*(request(f"{n}", 18.25, 18.25 + n / 60, n / 20, 3) for n in (1, 2)))
    while site.hour < 18.24:
        read(site, 5, 30)
    meter = site.transformer.meters.by_circuit[ROOT]
    while site.hour < 18.31:
        cars_kw = sum(power_kw(plan, site.hour - off_s / 3600) for plan in plans)
        read(site, 5 + cars_kw / AMP_KW)
        assert meter.held_kw == pytest.approx([5 * AMP_KW], abs=0.05)
    assert all(plan.start for plan in plans) and meter.base_kw == pytest.approx([5 * AMP_KW])


def test_the_room_of_a_car_that_stopped_before_it_left_is_given_only_once():
    site = Metered(homes_amps=13)
    site.arrive(car())
    site.homes(13, 20)
    site.most_amps = 0
    site.homes(13, 20)
    site.gateway.unplug("a")
    del site._homes["a"]
    site.most_amps = 99
    site.homes(13, 6)
    site.arrive(car("b", plug_in=site.hour))
    site.homes(13, 90)
    assert set(site.offered[-45:]) == {12}


def test_a_slot_boundary_passes_unnoticed_while_the_homes_are_high():
    site = Metered()
    site.arrive(car())
    site.homes(5, 10), site.homes(17, 1000)
    assert set(site.offered[12:]) == {8}


def test_a_car_that_allows_no_pause_resumes_twice():
    site, seen = Metered(), []
    site.arrive(car(max_pauses=0))
    for homes, seconds in [(22, 30), (5, 630)] * 2:
        for _ in range(seconds // 30):
            read(site, homes + told(site), 30)
        seen.append(told(site))
    assert seen == [0, 16, 0, 16] and pauses(site.plan("a")) == 2


def test_readings_once_a_minute_are_followed():
    site, seen = Metered(replace(METERING, timeout_s=90)), []
    site.arrive(car())
    for homes in (5, 5, 13, 13, 13, 16, 16):
        read(site, homes + told(site), 8)
        seen.append(told(site))
        site.run_until(site.now_s + 52)
    assert seen == [16, 16, 12, 12, 12, 9, 9]


def test_noise_causes_few_negotiations_and_few_changes():
    site, random = Metered(homes_amps=13), Random(1)
    site.arrive(car())
    for _ in range(900):
        site.homes(13 + random.gauss(0, 0.15) / AMP_KW, 2)
    assert np.count_nonzero(np.diff(site.offered[2:])) <= 4
    assert site.transformer.agenda.negotiations <= 10 and min(site.offered[3:]) >= 10


@pytest.mark.parametrize("step_s", [-7200, 7200])
def test_a_step_of_the_clock_neither_ages_a_reading_nor_ends_a_hold(step_s):
    server = transformer(now_s := 1e9, metering=METERING)
    for kw in (30, 30, 22, 22):
        server.keep_time(now_s := now_s + 2, now_s)
        server.read_meter(ROOT, [kw], now_s)
        server.advance(now_s)
    began_s = now_s
    for tick in range(1, 60):
        now_s += 2 + server.keep_time(began_s + step_s + 2 * tick, now_s + 2)
        server.advance(now_s)
        assert not server.meters.stale and server.outlook.base_kw[0] == 30
        server.read_meter(ROOT, [22], now_s)
    assert now_s == began_s + step_s + 118


def test_after_a_restart_a_silent_meter_goes_by_its_history(tmp_path):
    site = Metered(LEARNING, homes_amps=13)
    for _ in range(30):
        read(site, 13, 30)
    site.transformer.read_meter(ROOT, [13 * AMP_KW], site.now_s)
    with closing(Store(tmp_path / "store", "test")) as store:
        store.save(site.transformer.unsaved())
    with closing(Store(tmp_path / "store", "test")) as store:
        server = transformer(site.now_s, site.transformer.forecast, store.load(), LEARNING)
    server.advance(site.now_s + 11)
    assert server.meters.stale and server.outlook.most_ev_kw is None
    assert server.outlook.wary.base_kw == pytest.approx(1.1 * 13 * AMP_KW)


def test_a_gateway_that_loses_its_server_keeps_to_the_room_that_the_meter_left():
    site = Metered()
    site.homes(13, 20)
    gateway, now_s = site.gateway, site.now_s
    gateway.lose_link(now_s)
    gateway.plug_in(car(plug_in=site.hour), now_s)
    gateway.work(now_s + 61)
    assert amps(gateway.plan("a"), site.hour + 0.05) == 12


def test_the_end_of_a_full_car_s_plan_frees_no_room_a_second_time():
    site, over_s = Site(25 * AMP_KW, metering=METERING), 0
    read(site, 5), read(site, 5)
    site.arrive(request("full", 18, 18.35, 2.3 * 0.35, 2.3), car(amps=32))
    while site.hour < 18.8:
        full_amps = amps(site.plan("full"), site.hour) * (site.hour < 18.05)
        read(site, true_amps := 5 + full_amps + told(site), 4)
        over_s += 4 * (true_amps > 25)
    assert over_s <= 15 and told(site) == 20
