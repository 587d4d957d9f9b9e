"""A live meter on a virtual clock. Currents are at 230 V, behind a limit of 25 A."""

from dataclasses import replace

import numpy as np
import pytest

from tests.site import AMP_KW, Site, amps, car, pauses, power_kw
from tests.street import at, request
from valleyfill_core.grid import Grid
from valleyfill_core.series import Daily
from valleyfill_server.machine.metering.history import BIN_S, KEPT, History
from valleyfill_server.machine.metering.meters import ROOT, Metering

METERING = Metering(frozenset([ROOT]))


class Metered(Site):
    """Its cars follow their orders after `lag_s`, and take no more than `most_amps`."""

    def __init__(self, metering=METERING, lag_s=0, most_amps=99, homes_amps=5):
        base = Daily.constant(0 if metering.learns_base else homes_amps * AMP_KW)
        super().__init__(25 * AMP_KW, metering=metering, base=base)
        self.lag_s, self.most_amps, self.offered = lag_s, most_amps, []
        self.homes(homes_amps, 4)

    def homes(self, homes_amps, seconds):
        """Gives the amperes that the cars are then told."""
        for _ in range(seconds // 2):
            plans, hour = list(map(self.plan, self._homes)), self.hour - self.lag_s / 3600
            cars_kw = sum(min(self.most_amps * AMP_KW, power_kw(plan, hour)) for plan in plans)
            self.transformer.read_meter(ROOT, [homes_amps * AMP_KW + cars_kw], self.now_s)
            self.run_until(self.now_s + 2)
            self.offered.append(self.told())
        return self.told()

    def told(self):
        return sum(amps(self.plan(ev_id), self.hour + 1e-4) for ev_id in self._homes)


@pytest.mark.parametrize("learns_base", [False, True])
def test_room_that_comes_and_goes_stops_a_car_once(learns_base):
    site = Metered(replace(METERING, learns_base=learns_base), homes_amps=15)
    site.arrive(car())
    assert [site.homes(25 - free, 60) for free in (10, 5, 7, 5, 10)] == [10, 0, 0, 0, 0]
    assert (site.homes(15, 480), site.homes(15, 60)) == (0, 10)
    assert pauses(site.plan("a")) == 1


@pytest.mark.parametrize("lag_s", [0, 8, 40])
def test_a_cut_is_prompt_and_no_deeper_than_needed_however_slow_the_car(lag_s):
    site = Metered(lag_s=lag_s)
    site.arrive(car())
    assert (site.homes(5, 120), site.homes(13, 6), site.homes(13, 200)) == (16, 12, 12)
    assert min(site.offered[10:]) == 12


def test_homes_that_rise_while_a_car_comes_down_are_seen():
    site = Metered(lag_s=4)
    site.arrive(car())
    assert (site.homes(5, 60), site.homes(13, 14), site.homes(16, 6)) == (16, 12, 9)


def test_a_car_that_takes_less_is_not_offered_room_that_is_not_there():
    site = Metered(most_amps=7, homes_amps=13)
    site.arrive(car())
    site.homes(13, 600)
    assert max(site.offered) == 12


@pytest.mark.parametrize("spike_amps", [40, 1e6, -1e6])
def test_a_single_spike_changes_nothing(spike_amps):
    site = Metered()
    site.arrive(car())
    site.homes(5, 20), site.homes(spike_amps, 2), site.homes(5, 20)
    assert set(site.offered[5:]) == {16}


def test_a_lone_reading_counts_after_a_while():
    site = Metered()
    site.arrive(car())
    site.homes(5, 20), site.homes(13, 2)
    site.run_until(site.now_s + 6)
    assert site.told() == 12


def test_a_new_car_gets_free_room_at_once():
    site = Metered()
    site.homes(22, 60), site.homes(5, 10)
    site.arrive(car(plug_in=site.hour))
    assert site.told() == 16


@pytest.mark.parametrize(
    ("homes", "failsafe_kw", "told"), [(13, None, 12), (13, 1.7, 7), (-9, None, 20)]
)
def test_a_silent_meter_allows_the_least_of_all_that_is_known(homes, failsafe_kw, told):
    site = Metered(replace(METERING, failsafe_kw=failsafe_kw))
    site.homes(homes, 20)
    site.arrive(car(plug_in=site.hour, amps=32))
    assert site.homes(homes, 20) == min(32, 25 - homes)
    (plan,) = site.wait(site.hour + 65 / 3600)
    assert site.transformer.meters.stale == {ROOT}
    assert {amps(plan, hour) for hour in (site.hour, 19, 21.9)} == {told}


def test_a_start_that_would_break_the_limit_moves():
    site = Metered()
    (plan,) = site.arrive(request("a", 18.2, 23, 14, 3.68))
    site.homes(5, round(plan.start.timestamp() - site.now_s) - 120)
    site.homes(15, 10)
    assert site.plan("a").start != plan.start


def test_the_history_is_bounded_and_gives_the_daily_and_weekly_pattern():
    def load_kw(time_s):
        return 10 + time_s % 86_400 / 3600 + 14 * (time_s // 86_400 % 7 == 0)

    history, origin_s = History.empty(1), int(at(0).timestamp())
    for time_s in range(origin_s - 30 * 86_400, origin_s, BIN_S):
        history = history.with_bin(time_s + BIN_S, np.array([load_kw(time_s)]), time_s % 9000 / 900)
    grid = Grid(origin_s, BIN_S, 7 * 96)
    weekday_kw = 14 * (grid.edges_s()[:-1] // 86_400 % 7 == 0)
    assert len(history.loads_kw) == KEPT
    assert history.forecast_kw(grid)[:, 0] == pytest.approx(
        load_kw(grid.edges_s()[:-1]) - weekday_kw / 2 + 1
    )
    assert 8 <= history.margin_kw() <= 9


def test_homes_that_rise_beside_a_car_that_takes_less_are_not_taken_for_that_car():
    site = Metered(most_amps=12)
    site.arrive(car())
    assert (site.homes(5, 120), site.homes(17, 8)) == (16, 8)
