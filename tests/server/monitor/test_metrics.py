import asyncio
import re
import sys
from contextlib import asynccontextmanager
from pathlib import Path

import pytest
from aiohttp import ClientSession
from prometheus_client.parser import text_string_to_metric_families

from tests.street import clock_from, request, transformer, until, valley
from valleyfill_client import connect
from valleyfill_protos.transport import open_channel
from valleyfill_protos.v1 import transformer_pb2 as pb
from valleyfill_protos.v1.operator_pb2 import GetStatusRequest
from valleyfill_protos.v1.operator_pb2_grpc import OperatorStub
from valleyfill_protos.v1.transformer_pb2_grpc import TransformerStub
from valleyfill_server.driver import Driver
from valleyfill_server.monitor.web import listen_http
from valleyfill_server.server import listen

CLOCK = clock_from(18)
THROTTLED = {"curtailed_evs", "lacking_kwh"}


@asynccontextmanager
async def scraped(**settings):
    """Gives a driver, its address, and a function that gets its metrics."""
    driver = Driver(transformer(CLOCK(), **settings), clock=CLOCK)

    async def scrape():
        async with session.get(f"http://{http}/metrics") as response:
            families = text_string_to_metric_families(await response.text())
        samples = (sample for family in families for sample in family.samples)
        return {
            " ".join([s.name.removeprefix("valleyfill_"), *s.labels.values()]): s.value
            for s in samples
        }

    async with (
        asyncio.TaskGroup() as tasks,
        listen(driver, "127.0.0.1:0") as listening,
        listen_http(listening.monitor, listening.streams.counts, "127.0.0.1:0") as http,
        ClientSession() as session,
    ):
        tasks.create_task(driver.run())
        yield driver, listening.address, scrape


async def test_they_follow_a_negotiation_and_are_all_in_the_manual():
    async with scraped(forecast=valley(limit_kw=30)) as (driver, address, scrape):
        roster = driver.transformer.roster
        async with connect(address, clock=CLOCK) as gateway:
            await gateway.plug_in(request("secret", power_kw=18, energy_kwh=36)).plan()
            await until(driver, lambda: not roster.unacknowledged)
            metrics = await scrape()
    outcome = driver.transformer.outcome
    rounds = len(outcome.rounds)
    expected = {
        "gateways": 1,
        "sessions_total": 1,
        "evs scheduled": 1,
        "evs waiting": 0,
        "unacknowledged_evs": 0,
        "negotiations_total": 1,
        "rounds_total": rounds,
        "round_seconds_count": rounds,
        "peak_kw": 23,
        "limit_kw": 30,
        "headroom_kw": 7,
    }
    assert {name: metrics[name] for name in expected} == pytest.approx(expected)
    assert metrics["sent_bytes_total"] > metrics["received_bytes_total"] > 0
    gap = outcome.objective / outcome.lower_bound - 1
    assert metrics["certified_gap_ratio"] == pytest.approx(gap)
    assert not any("secret" in name for name in metrics)
    if sys.platform == "linux":
        assert metrics["process_resident_memory_bytes"] > 1e7
        assert metrics["process_cpu_seconds_total"] > 0

    manual = (Path(__file__).parents[3] / "docs/reference/server.md").read_text("utf-8")
    ours = [name for name in metrics if not name.startswith("process_")]
    names = {re.sub(r"(_bucket|_count|_sum|_created)?( .*)?$", "", name) for name in ours}
    assert not names & THROTTLED
    assert names | THROTTLED == set(re.findall(r"`valleyfill_(?!circuit_|meter_)(\w+)", manual))


async def test_they_and_the_status_show_what_curtailed_evs_lack():
    async with (
        scraped(forecast=valley(limit_kw=9)) as (driver, address, scrape),
        connect(address, clock=CLOCK) as gateway,
        open_channel(address, None) as channel,
    ):
        plan = await gateway.plug_in(request(energy_kwh=60, min_power_kw=1.38)).plan()
        await until(driver, lambda: not driver.transformer.roster.unacknowledged)
        metrics, status = await scrape(), await OperatorStub(channel).GetStatus(GetStatusRequest())
    assert 0 < plan.short_kwh < 60
    expected = pytest.approx((1, plan.short_kwh), abs=0.02)
    assert (metrics["curtailed_evs"], metrics["lacking_kwh"]) == expected
    assert (status.curtailed_evs, status.lacking_kwh) == expected


async def test_they_count_timeouts_and_refusals():
    async with (
        scraped(round_timeout_s=0.01) as (driver, address, scrape),
        open_channel(address, None) as channel,
    ):
        before, stub = await scrape(), TransformerStub(channel)
        assert (before["timeouts_total"], before["refusals_total"]) == (0, 0)
        assert not {"limit_kw", "certified_gap_ratio"} & set(before)
        views, report = stub.Broadcast(pb.Hello()), stub.Report()
        mute = pb.Update(sequence=1, vehicles=[pb.Vehicle(ev_id="a", shape_w=[1], peak_w=1)])
        await report.write(pb.Reply(session=(await views.read()).session, update=mute))
        await until(driver, lambda: driver.transformer.outcome)
        await report.write(pb.Reply(session="another"))
        await report.code()
        after = await scrape()
    assert after["timeouts_total"] == after["rounds_total"] > 0
    assert (after["refusals_total"], after["gateways"], after["evs waiting"]) == (1, 0, 1)
