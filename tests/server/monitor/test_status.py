"""What a status says, on a virtual clock, and what it costs the rounds."""

import asyncio
import logging
from itertools import count
from random import Random
from types import SimpleNamespace

import numpy as np
import pytest

from tests.street import HOUR_S, at, request, transformer, valley
from valleyfill.offline.virtual import Street
from valleyfill_core.series import Daily, Series
from valleyfill_protos.messages import Declaration, Reply, Terms, Update
from valleyfill_server.driver import Driver
from valleyfill_server.machine.layers import Source
from valleyfill_server.monitor import monitor as monitoring
from valleyfill_server.monitor.census import Census
from valleyfill_server.monitor.monitor import Monitor

EVENING_S = at(18).timestamp()


def watched(*requests, forecast=None, **settings):
    street = Street(transformer(EVENING_S, forecast, **settings), EVENING_S, Random(1))
    for each in requests:
        street.plug_in(each)
    return street, Monitor(Driver(street.transformer, clock=lambda: street.now_s))


def declare(street, *declarations):
    """From a gateway that then falls silent."""
    session = street.transformer.open("silent")
    street.transformer.receive(session, Reply("silent", Update(1, declarations)), street.now_s)
    street.transformer.advance(street.now_s)


async def states(monitor):
    return {state: evs for state, evs in (await monitor.status()).evs.items() if evs}


async def test_it_follows_a_charge_from_plan_to_end():
    street, monitor = watched(request(energy_kwh=13))
    for hour, state in ((25.9, "scheduled"), (26, "charging"), (27.8, "charging")):
        street.run_until(at(hour).timestamp())
        assert await states(monitor) == {state: 1}
    street.run_until(at(27.9).timestamp())  # The last slot is not full.
    assert await states(monitor) == {"finished": 1}


async def test_it_follows_a_throttled_charge_through_a_pause():
    street, monitor = watched()
    terms = Terms(2000, 1, 2000, 0, 1)
    start_s, shape_w = at(19).timestamp(), (4000, 0, 3000, 1000)
    declare(street, Declaration("a", 1, shape_w, 7000, 0, start_s, True, throttle=terms))
    seen = []
    for minute in (-1, 1, 16, 31, 52, 53):  # The last slot is 2 kW for half of it.
        street.now_s = start_s + 60 * minute
        seen += await states(monitor)
    assert seen == ["scheduled", "charging", "scheduled", "charging", "charging", "finished"]
    assert (await monitor.status()).curtailed == (0, 0)


@pytest.mark.parametrize("live", [True, False])
async def test_it_tells_the_curtailed_from_those_that_get_nothing(live):
    some = request("some", energy_kwh=60, min_power_kw=1.38)
    fleet = some, request("none", min_power_kw=6), request("fixed")
    street, monitor = watched(*fleet, forecast=valley(limit_kw=9), live=live, expect=3)
    street.run_until(EVENING_S + 60)
    status, short_kwh = await monitor.status(), next(iter(street.plans([some]))).short_kwh
    assert await states(monitor) == {"scheduled": 1, "unplaced": 2}
    assert status.curtailed == pytest.approx((1, short_kwh), abs=0.02)
    assert status.warnings["curtailed"] == f"1 EV is curtailed, and lacks {short_kwh:.1f} kWh"


async def test_a_throttled_ev_that_a_lower_limit_stops_is_not_one_that_gets_nothing():
    street, monitor = watched(request(deadline=21, energy_kwh=18, min_power_kw=1.38))
    street.run_until(at(19).timestamp())
    assert await states(monitor) == {"charging": 1}
    street.transformer.set_given("limit", Daily.constant(1), Source(), street.now_s)
    street.run_until(street.now_s + 60)
    assert await states(monitor) == {"waiting": 1}
    assert (await monitor.status()).curtailed == pytest.approx((1, 12), abs=0.2)


async def test_the_certificate_goes_with_the_last_ev():
    street, monitor = watched(request())
    street.run_until(EVENING_S + 1)
    street.unplug("a")
    street.run_until(EVENING_S + 60)
    status = await monitor.status()
    assert (status.objective, status.lower_bound, status.certified_gap) == (None, None, None)
    assert status.curtailed is None


async def test_it_gives_the_load_and_the_certificate():
    street, monitor = watched(request(power_kw=18, energy_kwh=36))
    street.run_until(EVENING_S + 1)
    status = await monitor.status()
    assert (status.phase, status.gateways, status.warnings) == ("idle", 1, {})
    assert np.flatnonzero(status.ev_kw).tolist() == list(range(32, 40))
    assert status.peak_kw == pytest.approx(23)
    assert status.objective == pytest.approx((status.total_kw**2).sum())
    assert status.certified_gap == pytest.approx(status.objective / status.lower_bound - 1)


async def test_a_relative_gap_is_given_only_when_flattening():
    street, monitor = watched(request(), forecast=valley().updated({"target": Daily.constant(1)}))
    street.run_until(EVENING_S + 1)
    status = await monitor.status()
    assert status.lower_bound > 0
    assert status.certified_gap is None


async def test_a_fixed_horizon_ignores_the_clock():
    street, monitor = watched(request(), live=False, expect=1)
    assert (await monitor.status()).phase == "waiting"
    street.run_until()
    street.now_s = at(100).timestamp()
    assert (await monitor.status()).phase == "finished"
    assert await states(monitor) == {"scheduled": 1}


async def test_it_shows_an_open_round_and_then_who_was_dropped():
    street, monitor = watched(live=False, expect=1)
    declare(street, Declaration("mute", 1, (7000,), 7000))
    status = await monitor.status()
    assert (status.phase, status.round, status.evs["waiting"]) == ("negotiating", 1, 1)
    while street.transformer.agenda.negotiation:
        street.transformer.advance(street.transformer.due_s)
    status = await monitor.status()
    assert (status.evs["dropped"], status.unacknowledged_ids) == (1, ["mute"])


async def test_it_warns_of_a_base_load_over_the_limit_and_of_unplaced_evs():
    street, monitor = watched(request(), forecast=valley(limit_kw=10))
    street.run_until(EVENING_S + 1)
    assert (await monitor.status()).warnings == {
        "base_over_limit": "the base load alone is over the limit by up to 10 kW, "
        "first at 2025-01-14 18:00+00:00",
        "unplaced": "the limit leaves no room for 1 EV",
    }


@pytest.mark.parametrize(("limit_kw", "topics"), [(27, []), (26.999, ["evs_over_limit"])])
async def test_it_warns_of_a_charge_that_breaks_the_limit(limit_kw, topics):
    street, monitor = watched(forecast=valley(limit_kw))
    declare(street, Declaration("own", 1, (1000,), 7000, start_s=EVENING_S, pinned=True))
    assert list((await monitor.status()).warnings) == topics


async def test_a_warning_is_logged_once_as_it_comes_and_once_as_it_goes(caplog):
    caplog.set_level(logging.INFO)
    base = Series(EVENING_S + np.array([0.0, 49 * HOUR_S]), np.array([20.0]))
    street, monitor = watched(forecast=valley().updated({"base": base}))
    await monitor.log_changes()
    assert not caplog.messages
    monitor.driver.set_fault("store", "the disk is full")
    for hour in (20, 21):
        street.run_until(at(hour).timestamp())
        await monitor.log_changes()
    monitor.driver.set_fault("store", None)
    street.transformer.set_given("base", valley().parts["base"], Source(), street.now_s)
    for _ in range(2):
        await monitor.log_changes()
    came = [
        "the disk is full",
        "the base forecast does not cover the horizon; its last day is repeated",
    ]
    assert caplog.messages == [*came, *(f"cleared: {text}" for text in came)]


@pytest.fixture
def batches(monkeypatch):
    """The size of each batch of EVs that is counted."""
    sizes, add = [], Census.add

    def counted(self, declarations, offers):
        sizes.append(len(offers))
        add(self, declarations, offers)

    monkeypatch.setattr(Census, "add", counted)
    return sizes


async def test_many_callers_share_one_census_which_yields_between_batches(batches):
    street, monitor = watched()
    declare(street, *(Declaration(str(number), 1, (7000,), 7000) for number in range(1200)))
    callers, seen = asyncio.gather(*(monitor.status() for _ in range(20))), set()
    while not callers.done():
        seen.add(len(batches))
        await asyncio.sleep(0)
    assert batches == [500, 500, 200]
    assert seen >= {1, 2}
    assert {status.evs["waiting"] for status in callers.result()} == {1200}


async def test_after_a_costly_census_callers_get_that_one(batches, monkeypatch):
    clocks = SimpleNamespace(monotonic=lambda: 0, thread_time=count(step=100).__next__)
    monkeypatch.setattr(monitoring, "time", clocks)
    monkeypatch.setattr(monitoring, "PATIENCE_S", 0.01)
    street, monitor = watched()
    declare(street, Declaration("a", 1, (7000,), 7000))
    await monitor.status()
    monitor.driver.set_fault("store", "the disk is full")
    status = await monitor.status()
    monitor.close()
    assert batches == [1]
    assert (status.evs["waiting"], list(status.warnings)) == (1, ["store_fault"])


async def test_a_census_shows_one_moment_though_plans_change_as_it_counts(batches):
    """Half of the EVs hold each of two hours, which fills both. In mid-count they swap."""
    street, monitor = watched(forecast=valley(limit_kw=20 + 500 * 7))
    roster = street.transformer.roster

    def holding(first_hour, second_hour):
        hours = [first_hour] * 500 + [second_hour] * 500
        starts_s = (at(hour).timestamp() for hour in hours)
        return [Declaration(str(n), 1, (7000,), 7000, 0, s, True) for n, s in enumerate(starts_s)]

    session = roster.open("gateway")
    roster.apply(session, Update(1, tuple(holding(20, 21))), street.now_s)
    counting = asyncio.create_task(monitor.status())
    while not batches:  # noqa: ASYNC110
        await asyncio.sleep(0)
    roster.apply(session, Update(2, tuple(holding(21, 20))), street.now_s)
    status = await counting
    assert (status.peak_kw, status.warnings) == (20 + 500 * 7, {})
