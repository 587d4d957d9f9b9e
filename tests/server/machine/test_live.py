"""Both state machines round the clock, in memory. The valley is from 02:00 to 04:00: hour 26 on."""

import pickle
from dataclasses import replace
from datetime import datetime, timedelta
from random import Random
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from tests.street import HOUR_S, MIDNIGHT_S, at, request, transformer, valley
from valleyfill.offline.virtual import Street
from valleyfill_client import Origin, Request, Status
from valleyfill_core.grid import Grid
from valleyfill_core.series import Daily, Series
from valleyfill_server.machine import footprint
from valleyfill_server.machine.arrivals import DAYS
from valleyfill_server.machine.forecast import Forecast
from valleyfill_server.machine.layers import Source
from valleyfill_server.machine.outcome import Outcome
from valleyfill_server.machine.settings import Settings
from valleyfill_server.machine.transformer import Transformer
from valleyfill_server.store import Store


class Evening(Street):
    def __init__(self, hour=18, forecast=None, **settings):
        now_s = at(hour).timestamp()
        super().__init__(transformer(now_s, forecast, **settings), now_s, Random(0))

    @property
    def gateway(self):
        return next(iter(self._gateways.values()))

    def wait(self, hour=None):
        self.run_until(at(hour).timestamp() if hour else self.now_s)

    def arrive(self, *args, **kwargs):
        self.plug_in(asked := request(*args, **kwargs))
        self.wait()
        return self.plan(asked.ev_id)

    def meter(self, hour, power_kw, energy_kwh):
        self.wait(hour)
        self.gateway.meter("a", power_kw, energy_kwh, self.now_s)
        self.wait()
        return self.plan("a")

    def forecast(self, **parts):
        for part, series in parts.items():
            self.transformer.set_given(part, series, Source(), self.now_s)
        self.wait()

    def counted_kw(self, hour):
        grid = self.transformer.outlook.grid
        slot, evs = grid.floor(at(hour).timestamp()), self.transformer.roster.evs.values()
        drawn = (footprint.drawn(ev.declared, ev.possible_charges(), grid) for ev in evs)
        return sum(footprint.per_slot(periods, grid)[slot] for periods in drawn) / 1000


def dip(begin, end):
    return Daily(np.array([0.0, begin, end, 24]) * HOUR_S, np.array([20.0, 5, 20]))


def test_an_ev_is_planned_into_the_valley_across_midnight():
    plan = Evening().arrive()
    assert (plan.status, plan.start, plan.end) == (Status.SCHEDULED, at(26), at(28))


def test_arrivals_close_together_share_a_negotiation():
    evening = Evening(gather_s=1)
    evening.arrive("a")
    evening.run_until(evening.now_s + 0.5)
    evening.arrive("b")
    evening.run_until(evening.now_s + 0.5)
    assert sum(isinstance(news, Outcome) for news in evening.transformer.news) == 1
    assert {evening.plan(ev_id).status for ev_id in "ab"} == {Status.SCHEDULED}


def test_a_new_forecast_moves_an_ev_that_has_not_begun():
    evening = Evening()
    evening.arrive()
    evening.forecast(base=dip(4, 6))
    assert evening.plan("a").start == at(28)


def test_an_ev_within_the_lead_time_is_not_moved():
    evening = Evening()
    evening.arrive()
    evening.wait(26 - 4 / 60)
    evening.forecast(base=dip(4, 6))
    assert evening.plan("a").start == at(26)


def test_a_new_forecast_at_midnight_does_not_break_a_charge():
    base = Daily(np.array([0.0, 2, 23, 24]) * HOUR_S, np.array([5.0, 20, 5]))
    evening = Evening(forecast=Forecast({"base": base}))
    evening.arrive(energy_kwh=21)
    evening.wait(24)
    evening.forecast(base=dip(3, 6), limit=Daily.constant(21))
    plan = evening.plan("a")
    assert (plan.start, plan.end, evening.counted_kw(25)) == (at(23), at(26), 7)


def test_the_last_day_repeats_when_the_data_ends_at_midnight():
    day = Series(MIDNIGHT_S + np.array([0.0, 2, 4, 24]) * HOUR_S, np.array([20.0, 5, 20]))
    evening = Evening(9, Forecast({"base": day}))
    assert evening.arrive(plug_in=9).start == at(26)
    assert evening.transformer.outlook.guessed == ("base",)


@pytest.mark.parametrize("day", [(2025, 3, 29), (2025, 10, 25)])
def test_a_daily_valley_follows_the_clock_through_its_changes(day):
    zone = ZoneInfo("Europe/Paris")
    evening = datetime(*day, 18, tzinfo=zone)
    forecast = Forecast({"base": replace(dip(4, 6), zone=zone)})
    now_s = evening.timestamp()
    live = Transformer(Settings(live=True, gather_s=0), Grid(0, 900, 192), forecast, now_s)
    street = Street(live, now_s, Random(0))
    street.plug_in(Request("a", evening, evening + timedelta(hours=14), 14, 7))
    street.run_until(now_s)
    assert street.plan("a").start == evening + timedelta(hours=10)  # By the wall clock: 04:00.


def test_a_short_ev_starts_at_plug_in_and_not_at_the_next_slot():
    plan = Evening(7.8).arrive(plug_in=7.8, deadline=8, energy_kwh=15, power_kw=11)
    assert (plan.status, plan.start) == (Status.SHORT, at(7.8))
    assert plan.short_kwh == pytest.approx(12.8)


def test_an_ev_that_fits_only_between_slot_boundaries_gets_all_its_energy():
    plan = Evening(7.1).arrive(plug_in=7.1, deadline=8.2, energy_kwh=7)
    assert (plan.status, plan.start) == (Status.SCHEDULED, at(7.1))


def test_a_stay_beyond_the_horizon_is_planned_once_it_comes_into_view():
    evening = Evening()
    assert evening.arrive(plug_in=90, deadline=103).status == Status.WAITING
    evening.wait(60)
    assert at(90) <= evening.plan("a").start <= at(101)
    assert evening.plan("a").origin == Origin.TRANSFORMER


def test_plugging_in_again_negotiates_anew():
    evening = Evening(1)
    evening.arrive(plug_in=1, deadline=9)
    evening.wait(8.5)
    evening.unplug("a")
    evening.wait(20)
    assert evening.transformer.roster.evs == {}
    assert evening.arrive(plug_in=20, deadline=33).start == at(26)


def test_a_changed_request_is_planned_anew():
    evening = Evening()
    evening.arrive()
    evening.gateway.update(request(deadline=27), evening.now_s)
    evening.wait()
    assert evening.plan("a").start == at(25)


def test_charge_now_is_counted_even_over_the_limit():
    evening = Evening(forecast=valley(limit_kw=21))
    evening.arrive()
    evening.gateway.charge_now("a", evening.now_s)
    evening.wait()
    assert (evening.plan("a").start, evening.plan("a").origin) == (at(18), Origin.IMMEDIATE)
    assert (evening.counted_kw(19), evening.counted_kw(26)) == (7, 0)


@pytest.mark.parametrize("at_plug_in_kwh", [0, 0.3])
def test_an_ev_that_does_not_start_is_planned_again(at_plug_in_kwh):
    evening = Evening()
    evening.arrive()
    evening.meter(19, 0, at_plug_in_kwh)
    assert evening.meter(26 + 4 / 60, 0, at_plug_in_kwh).start == at(26)
    plan = evening.meter(26 + 6 / 60, 0, at_plug_in_kwh)
    assert (plan.start, plan.energy_kwh) == (at(26.25), 14)


def test_a_slow_car_may_finish_and_is_counted():
    evening = Evening()
    start = evening.arrive(energy_kwh=29.44, power_kw=7.36).start
    hour = (start - at(0)) / timedelta(hours=1)
    plan = evening.meter(hour + 1, 7.07, 7.07)
    assert plan.start == start
    assert round((plan.end - start) / timedelta(minutes=1)) == 250
    assert evening.counted_kw(hour + 4.1) == 7.36


def test_a_car_that_ends_early_frees_its_slots():
    evening = Evening()
    evening.arrive()
    evening.meter(26.6, 0, 4)
    assert evening.counted_kw(27) == 0


def test_a_charger_that_delays_its_start_raises_no_alarm():
    evening = Evening(forecast=Forecast({"base": dip(5, 7)}))
    assert evening.arrive(start_delay_s=600).start == at(28.75)
    assert evening.meter(28.75 + 10 / 60, 0, 0).start == at(28.75)


def test_an_unplaced_ev_is_held_until_room_appears():
    evening = Evening(forecast=valley(limit_kw=15))
    evening.arrive("a")
    assert evening.arrive("b").status == Status.UNPLACED
    evening.wait(22)
    assert evening.plan("b").status == Status.UNPLACED
    assert at(22) < evening.plan("b").hold_until <= at(22.5)
    evening.unplug("a")
    evening.wait()
    assert evening.plan("b").start == at(26)


def test_an_unplaced_ev_starts_when_there_is_room_even_if_it_ends_short():
    evening = Evening(forecast=valley(limit_kw=15), rounds=16)
    assert evening.arrive(deadline=27).status == Status.UNPLACED
    evening.wait(26.1)
    plan = evening.plan("a")
    assert (plan.status, plan.start, plan.short_kwh) == (Status.SHORT, at(26), 7)


def test_a_hold_is_renewed_for_an_ev_that_abstains_from_one_retry():
    evening = Evening(forecast=valley(limit_kw=0))
    first = evening.arrive().hold_until
    evening.gateway._outbox.unheard["a"] = 99  # As if its acknowledgement were still on the way.
    evening.gateway._rounds.forget_party()
    evening.wait(18.25)
    assert evening.plan("a").hold_until > first


def test_a_lost_link_ends_the_hold_of_a_gateway_that_knows_no_room():
    evening = Evening(forecast=valley(limit_kw=0))
    hold_until = evening.arrive().hold_until
    evening.gateway.setting = replace(evening.gateway.setting, room=None)
    evening.gateway.lose_link(evening.now_s)
    evening.gateway.work(hold_until.timestamp() - 1)
    assert evening.plan("a").status == Status.UNPLACED
    evening.gateway.work(hold_until.timestamp())
    plan = evening.plan("a")
    assert (plan.status, plan.origin) == (Status.SCHEDULED, Origin.FALLBACK)


def test_the_same_charge_plugged_in_anew_does_not_take_over_a_start_that_has_passed():
    evening = Evening()
    assert evening.arrive(deadline=20).start == at(18)
    evening.wait(18.1)
    evening.gateway.plug_in(request(plug_in=18.1), evening.now_s)
    evening.wait(18.11)
    assert evening.plan("a").start == at(26)


def test_a_falling_limit_takes_back_a_start_that_has_not_begun():
    evening = Evening()
    evening.arrive()
    evening.forecast(limit=Daily.constant(10))
    assert (evening.plan("a").status, evening.counted_kw(26)) == (Status.UNPLACED, 0)


@pytest.mark.parametrize("acknowledges", [True, False])
def test_a_moved_ev_keeps_its_old_slots_until_it_acknowledges(acknowledges):
    evening = Evening(forecast=valley(limit_kw=15))
    evening.arrive("a")
    evening.forecast(base=Daily(np.array([0.0, 2, 4, 6, 24]) * HOUR_S, np.array([20.0, 5, 6, 20])))
    assert evening.plan("a").start == at(26)
    if not acknowledges:
        consider = evening.gateway._consider
        evening.gateway._consider = lambda offer, *more: (
            offer.ev_id == "a" or consider(offer, *more)
        )
    evening.arrive("b", deadline=28)
    evening.wait(18.01)
    if acknowledges:
        assert (evening.plan("a").start, evening.plan("b").start) == (at(28), at(26))
    else:
        assert evening.plan("b").status == Status.UNPLACED
        assert evening.transformer.roster.unacknowledged == {"a"}
    assert (evening.counted_kw(26), evening.counted_kw(29)) == (7, 7)


def test_room_is_kept_for_the_ev_that_comes_each_night():
    def start_on_the_third_day(expect_arrivals):
        base = Daily(np.array([0.0, 2, 4, 20, 22, 24]) * HOUR_S, np.array([20.0, 5, 20, 7, 20]))
        evening = Evening(forecast=Forecast({"base": base}), expect_arrivals=expect_arrivals)
        for night in (25, 49):
            evening.wait(night)
            evening.arrive("late", plug_in=night, deadline=night + 3)
        evening.wait(66)
        return evening.arrive(plug_in=66, deadline=79).start

    assert (start_on_the_third_day(False), start_on_the_third_day(True)) == (at(74), at(68))


def test_memory_and_the_store_stay_bounded_over_a_year(tmp_path):
    store = Store(tmp_path / "store", "a year")
    store._db.execute("PRAGMA synchronous = OFF")
    now_s = at(18).timestamp()
    live = Transformer(Settings(live=True, gather_s=0), Grid(0, 3600, 48), valley(), now_s)
    street, saved, sizes = Street(live, now_s, Random(0)), live.saved, {}

    def save():
        if change := live.unsaved():
            store.save(change)
        saved()

    for day in range(365):
        live.saved = save
        street.plug_in(request(f"ev{day:03}", 24 * day + 18, 24 * day + 31))
        street.run_until(at(24 * day + 31).timestamp())
        assert street.unplug(f"ev{day:03}").status == Status.SCHEDULED
        street.run_until(at(24 * day + 42).timestamp())
        live.news.clear()
        del live.saved
        if day in (30, 364):
            sizes[day] = np.array([len(pickle.dumps(street)), (tmp_path / "store").stat().st_size])
    assert (sizes[364] <= 1.1 * sizes[30]).all()
    assert len(store.load().arrivals) <= DAYS + 1
