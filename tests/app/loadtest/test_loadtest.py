import asyncio
import json
import re
import signal
import sys
import time
from dataclasses import replace
from datetime import timedelta
from types import SimpleNamespace

import dask
import psutil
import pytest
from click.testing import CliRunner

from tests import street
from tests.cluster import local_cluster
from tests.processes import (
    address_of,
    free_address,
    rows_of,
    started,
    valleyfill,
    wait_for,
    write_street,
)
from valleyfill import example
from valleyfill.cli.loadtest import loadtest
from valleyfill.errors import InputError, RunError
from valleyfill.loadtest.checks import agree, is_feasible
from valleyfill.loadtest.crew import Crew, dask_crew
from valleyfill.loadtest.gateway import Faults, Traffic
from valleyfill.loadtest.generator import generate
from valleyfill.loadtest.report import count_disputed, describe, is_generator_bound
from valleyfill.loadtest.stays import Stays
from valleyfill.loadtest.trial import Trial, load_test
from valleyfill.processes.gateways import Server
from valleyfill_client import Plan, Status
from valleyfill_client.machine import orders
from valleyfill_client.machine.throttled import ThrottledEv
from valleyfill_core.series import Daily
from valleyfill_server.machine.layers import Source
from valleyfill_server.machine.settings import Settings

HERE = Crew(2, generate)
"""Real sockets, without the cost of starting processes."""
PATIENT = Settings(round_timeout_s=60, seed=1)


async def run(evs=12, connections=4, settings=PATIENT, crew=HERE, **more):
    trial = Trial(evs=evs, connections=connections, settings=settings, **more)
    return await load_test(trial, crew, lambda _: None)


def test_it_reports_on_a_server_of_its_own_and_never_takes_one_from_the_environment():
    flags = ("--evs", 30, "--connections", 6, "--round-timeout", 60, "--json")
    done = valleyfill("loadtest", *flags, env={"VALLEYFILL_SERVER": free_address()})
    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout)
    assert report["passed"] and report["equilibrium"]
    assert report["statuses"] == {"scheduled": 30}
    assert (report["dropouts"], report["reconnects"], report["replaced"]) == (0, 0, 0)
    assert 0 < report["join_s"] < report["seconds"]
    assert 0 < report["round_s"]["p50"] <= report["round_s"]["p99"] <= report["round_s"]["max"]
    assert report["bytes_down"] > report["rounds"] * 6 * 96 * 8 > report["bytes_up"] > 0
    assert report["server_peak_mib"] > report["server_idle_mib"]


async def test_each_gateway_has_a_tcp_connection_of_its_own():
    ports = set()

    async def watched(load, worker, workers):
        def look(_):
            port = int(load.server.address.rpartition(":")[2])
            sockets = psutil.Process().net_connections("tcp")
            ports.update(s.laddr.port for s in sockets if s.raddr and s.raddr.port == port)

        driver.observers.append(look)
        return await generate(load, worker, workers)

    async with street.serving(time.time, round_timeout_s=60) as (driver, address):
        await run(7, 7, server=Server(address), crew=Crew(1, watched))
    assert len(ports) >= 7


async def test_the_delay_is_in_every_round():
    settings = replace(PATIENT, rounds=3)
    report = await run(settings=settings, faults=Faults(delay_s=0.1))
    assert report.passed
    assert report.round_s["p50"] >= 0.09


async def test_newcomers_take_the_places_of_those_who_leave():
    report = await run(faults=Faults(churn=0.5))
    assert report.passed and report.statuses == {"scheduled": 12}
    assert 0 < report.replaced < 12


async def test_after_a_storm_every_gateway_is_back_and_the_plan_is_whole():
    report = await run(faults=Faults(storm=True, delay_s=0.001))
    assert report.passed and (report.reconnects, report.dropouts) == (4, 0)


async def test_when_every_answer_is_lost_the_check_fails():
    report = await run(settings=replace(PATIENT, round_timeout_s=0.05), faults=Faults(loss=1))
    assert not report.passed
    assert (report.lost, report.statuses, report.dropouts) == (12, {"dropped": 12}, 3 * 4)
    assert "FAILED: 12 lost" in describe(report)


async def test_it_stops_at_its_time_limit():
    report = await run(faults=Faults(delay_s=3600), time_limit_s=0.1)
    assert report.timed_out and not report.passed
    assert (report.lost, report.join_s) == (12, None)
    assert "stopped by --time-limit" in describe(report)


async def test_a_live_server_plans_the_virtual_evs_and_is_then_rid_of_them():
    # Its clock is far from the gateways'.
    async with street.serving(street.clock_from(17), round_timeout_s=60) as (driver, address):
        report = await run(server=Server(address), faults=Faults(churn=0.5))
        assert driver.transformer.roster.evs == {}
    assert report.passed and report.statuses == {"scheduled": 12}
    assert report.replaced and report.bytes_down > report.bytes_up > 0


async def test_throttled_evs_pass_through_churn():
    report = await run(4, 2, min_power_kw=1.38, max_pauses=1, faults=Faults(churn=0.5))
    assert report.passed and report.replaced and report.statuses == {"scheduled": 4}


async def test_throttled_evs_share_a_live_limit_and_leave_nothing_behind():
    async def watched(*job):
        tally = await generate(*job)
        headrooms_w.append(transformer.ledger.headroom_w().min())
        return tally

    headrooms_w, clock = [], street.clock_from(17)
    async with street.serving(clock, round_timeout_s=60) as (driver, address):
        transformer = driver.transformer
        transformer.set_given("limit", Daily.constant(22), Source(), clock())
        report = await run(4, 2, server=Server(address), min_power_kw=1.38, crew=Crew(1, watched))
        assert transformer.roster.evs == {}
    assert report.passed and report.statuses["curtailed"]
    assert 0 <= headrooms_w[0] < 1380


async def test_a_gateway_that_does_not_follow_its_profile_is_found_out(monkeypatch):
    def stop_early(ev, wanted, *more):
        follow(ev, orders.until(wanted, wanted[-1][0] - 60), *more)

    follow = ThrottledEv._set
    monkeypatch.setattr(ThrottledEv, "_set", stop_early)
    async with street.serving(time.time, live=False, expect=2, round_timeout_s=60) as (_, address):
        report = await run(2, 1, server=Server(address), min_power_kw=1.38)
    assert (report.passed, report.disputed) == (False, 2)


async def test_a_live_server_is_rid_of_them_even_if_a_worker_dies():
    async def dying(*job):
        await generate(*job)
        left_behind.extend(driver.transformer.roster.evs)
        raise RunError("a client process died")

    left_behind = []
    async with street.serving(time.time, round_timeout_s=60) as (driver, address):
        with pytest.raises(RunError, match="died"):
            await run(server=Server(address), crew=Crew(1, dying))
        assert driver.transformer.roster.evs == {}
    assert len(left_behind) == 12 and all(i.startswith("loadtest-") for i in left_behind)


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a signal")
async def test_a_live_server_is_rid_of_them_after_ctrl_c():
    async with street.serving(time.time, round_timeout_s=60) as (driver, address):
        evs = driver.transformer.roster.evs
        flags = ("--server", address, "--evs", 5, "--connections", 1, "--loss", 1)
        with started("loadtest", *flags) as test:
            await street.until(driver, lambda: len(evs) == 5)
            test.send_signal(signal.SIGINT)
            await street.until(driver, lambda: not evs)


async def test_the_stays_fit_the_short_horizon_of_a_server_that_plans_once(tmp_path):
    base, _ = write_street(tmp_path)
    flags = ("--once", "--expect", 12, "--start", "2025-01-14T20:00Z", "--hours", 8)
    with started("serve", *base, *flags, "--listen", "127.0.0.1:0", "--out", tmp_path) as server:
        report = await run(server=Server(address_of(server)))
        assert server.wait() == 0
    assert report.passed and sum(report.statuses.values()) == 12
    assert len(rows_of(tmp_path / "schedule.csv")) == 12
    assert report.rounds == json.loads((tmp_path / "summary.json").read_text())["rounds"]
    if sys.platform == "linux":
        assert report.server_peak_mib > 0


@pytest.fixture(scope="module")
def cluster():
    with local_cluster(workers=2) as cluster:
        yield cluster


def test_a_dask_cluster_runs_a_process_on_each_worker(cluster):
    flags = ("--evs", 12, "--connections", 4, "--round-timeout", 60)
    done = valleyfill("loadtest", *flags, "--scheduler", cluster.scheduler_address)
    with cluster.get_client() as client:
        tasks = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert done.returncode == 0, done.stderr
    assert re.search(r"Plans +12 scheduled\nCheck +passed", done.stdout)
    assert list(tasks.values()) == [1, 1]


def stuck_on(cluster, address):
    """A load test that would not end by itself."""
    flags = ("--server", address, "--evs", 6, "--connections", 2, "--loss", 1)
    return started("loadtest", *flags, "--scheduler", cluster.scheduler_address)


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a signal")
async def test_after_an_early_ctrl_c_no_dask_worker_goes_on_to_plug_evs_in(cluster):
    async with street.serving(time.time, round_timeout_s=60) as (driver, address):
        with stuck_on(cluster, address) as test:
            await asyncio.to_thread(wait_for, test, "gateways")
            test.send_signal(signal.SIGINT)
            assert await asyncio.to_thread(test.wait) == 130
        workers = [psutil.Process(nanny.pid) for nanny in cluster.workers.values()]
        assert [child for worker in workers for child in worker.children()] == []
        assert driver.transformer.roster.evs == {}


async def test_a_scheduler_that_stops_is_one_message_and_leaves_no_ev(cluster):
    """The last test of the cluster, since it ends it."""
    lost = f"error: lost the Dask scheduler at {cluster.scheduler_address}\n"
    async with street.serving(time.time, round_timeout_s=60) as (driver, address):
        evs = driver.transformer.roster.evs
        with stuck_on(cluster, address) as test:
            await street.until(driver, lambda: len(evs) == 6)
            await asyncio.to_thread(cluster.sync, cluster.scheduler.close)
            _, errors = await asyncio.to_thread(test.communicate)
        assert evs == {}
    with dask.config.set({"distributed.comm.timeouts.connect": "0.1s"}):
        await asyncio.to_thread(cluster.close)  # It would call the scheduler for 30 s.
    assert test.returncode == 1
    assert errors.endswith(lost) and "Traceback" not in errors


@pytest.mark.parametrize(
    ("address", "advice"),
    [
        ("tcp://127.0.0.1:abc", "form tcp://HOST:PORT$"),
        ("127.0.0.1:99999", "form tcp://HOST:PORT$"),
        ("", "form tcp://HOST:PORT$"),
        ("tls://127.0.0.1", "form tls://HOST:PORT$"),
        ("tsl://127.0.0.1:1", "form tls://HOST:PORT or"),
        ("tls://127.0.0.1:1", "needs certificates in Dask's settings"),
    ],
)
def test_a_bad_scheduler_is_refused_before_dask_can_hang_on_it(address, advice, monkeypatch):
    monkeypatch.setattr("distributed.Client", lambda *_, **__: pytest.fail("it went on"))
    with pytest.raises(InputError, match=advice), dask_crew(address):
        pass


def test_tls_without_a_server_is_warned_of(tmp_path, caplog):
    words = ["--tls", str(tmp_path), "--evs=1", "--connections=2"]  # Which ends it early.
    CliRunner().invoke(loadtest, words)
    assert "--tls is unused without --server" in caplog.text


async def test_workers_elsewhere_need_a_server_that_they_can_reach():
    with pytest.raises(InputError, match="--server"):
        await run(crew=replace(HERE, is_local=False))


async def test_a_server_that_is_not_there_is_an_error():
    with pytest.raises(RunError, match="no transformer answers"):
        await run(server=Server(free_address()), time_limit_s=0.1)


@pytest.mark.parametrize(
    ("evs", "connections", "advice"), [(3, 4, "at most --evs"), (50_000, 2, "--connections 3 or")]
)
def test_the_connections_must_suit_the_evs(evs, connections, advice):
    with pytest.raises(InputError, match=advice):
        Trial(evs=evs, connections=connections)


def test_it_says_how_to_raise_the_limit_on_open_files():
    resource = pytest.importorskip("resource")
    done = valleyfill(
        "loadtest",
        "--connections",
        1000,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (100, 500)),
    )
    assert done.returncode == 2
    assert "the limit is 500; raise it with `ulimit -n 1064`" in done.stderr


@pytest.mark.parametrize(
    ("start", "status", "feasible"),
    [
        (18, Status.SCHEDULED, True),
        (29, Status.SCHEDULED, True),
        (17.99, Status.SCHEDULED, False),
        (29.01, Status.SCHEDULED, False),
        (None, Status.SCHEDULED, False),
        (None, Status.UNPLACED, True),
    ],
)
def test_a_plan_is_feasible_only_within_its_stay(start, status, feasible):
    plan = Plan("a", status, start and street.at(start), None, 7.0, 14.0, 0.0)
    assert is_feasible(plan, street.request(plug_in=18, deadline=31, energy_kwh=14)) == feasible


@pytest.mark.parametrize(
    ("profile", "feasible"),
    [
        ({18: 2, 25: 0}, True),
        ({18: 7, 19: 0, 30: 7, 31: 0}, True),
        ({18: 7, 19: 0, 30.5: 7, 31.5: 0}, False),
        ({17: 2, 24: 0}, False),
        ({18: 7, 19: 0, 20: 7, 20.5: 0, 21: 7, 21.5: 0}, False),
        ({18: 1, 19: 6.5, 21: 0}, False),
        ({18: 14, 19: 0}, False),
        ({18: 2, 24: 0}, False),
        ({18: 2, 26: 0}, False),
        ({18: 2, 25: 2}, False),
    ],
)
def test_a_profile_is_feasible_only_if_the_charger_can_follow_it(profile, feasible):
    entries = tuple((street.at(hour), kw) for hour, kw in profile.items())
    plan = Plan("a", Status.SCHEDULED, entries[0][0], entries[-1][0], 7, 14, 0, profile=entries)
    assert is_feasible(plan, street.request(min_power_kw=1.38, max_pauses=1)) == feasible


def test_profiles_agree_only_if_they_differ_for_no_more_than_a_moment():
    own = (900, 2000), (1800, 3000), (2700, 0)
    assert agree(own, ((901, 2000), *own[1:]))
    assert not agree(own, ((900, 2000), (2700, 0)))
    assert not agree(own, None)


def test_a_start_is_disputed_if_the_server_has_another_or_none_or_one_too_many():
    traffic = Traffic(offered={"a": 0.0, "b": 900.0, "gone": 0.0})
    tallies = [SimpleNamespace(courses={"a": 0.0, "b": 1800.0}, traffic=traffic)]
    assert count_disputed(tallies, {"a": 0.0, "b": 1800.0}) == 0
    assert count_disputed(tallies, {"a": 900.0, "gone": 0.0}) == 3
    assert count_disputed(tallies, None) == 1


@pytest.mark.parametrize(
    ("worker_cpu_s", "server_cpu_s", "bound"),
    [(9, 4, True), (4, 9, False), (1, 0.5, False), (9, None, True), (4, None, False)],
)
def test_the_generator_is_the_bottleneck_if_it_is_the_busiest(worker_cpu_s, server_cpu_s, bound):
    assert is_generator_bound(worker_cpu_s, server_cpu_s, seconds=10) == bound


def test_the_workers_shares_make_up_one_fleet_of_different_evs():
    stays = Stays(50, example.START + timedelta(days=400), 6 * 3600, "x-")
    fleet = [request for first in range(3) for request in stays[first::3]]
    assert len({r.ev_id for r in fleet}) == len({(r.plug_in, r.energy_kwh) for r in fleet}) == 50
    end = stays.start + timedelta(hours=6)
    assert all(stays.start <= r.plug_in < r.deadline <= end for r in fleet)
