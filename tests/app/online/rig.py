"""A live site: real commands on a clock that a test can set, and a judge on the cars' side.

True time begins at 18:00 of the synthetic street's first day, and runs at the real pace.
"""

import asyncio
import json
import re
import sys
import time
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from datetime import datetime

import grpc
import numpy as np

from tests.processes import free_address
from tests.street import HOUR_S, MIDNIGHT_S, at, request
from valleyfill_client import Origin, Plan, Status, connect
from valleyfill_protos.v1 import operator_pb2 as pb
from valleyfill_protos.v1.operator_pb2_grpc import OperatorStub

PATIENCE_S = 60
"""Only a test that fails waits this long."""
HOURS = 18 + (np.arange(48 * 360) + 0.5) / 360
"""The moments at which the load is judged, ten seconds apart."""

_LAUNCHER = """
import pathlib, runpy, sys, time
lead, real = pathlib.Path(sys.argv.pop(1)), time.time
time.time = lambda: real() + int(lead.read_bytes())
{before}
runpy.run_module("valleyfill", run_name="__main__")
"""
# At a second each, the server's idle pauses would be half of the time that these tests take.
_BRISK = """
from valleyfill.online import reloading
from valleyfill_server.machine.settings import Settings
from valleyfill_server.monitor import monitor
reloading.POLL_S /= 10
monitor.LOG_EVERY_S /= 10
Settings.__init__.__kwdefaults__["gather_s"] /= 10
"""


class Process:
    def __init__(self, process):
        self._process, self.log, self._read = process, [], 0
        self._more = asyncio.Event()
        self._reading = asyncio.create_task(self._follow())

    async def says(self, pattern):
        """Wait for the next line of its log that matches."""
        with suppress(TimeoutError):
            async with asyncio.timeout(PATIENCE_S):
                while self._read < len(self.log) or not self._reading.done():
                    if self._read == len(self.log):
                        self._more.clear()
                        await self._more.wait()
                        continue
                    self._read += 1
                    if match := re.search(pattern, self.log[self._read - 1]):
                        return match
        raise AssertionError(f"it did not say {pattern!r}:\n{''.join(self.log)}")

    async def result(self):
        """Its exit code and what it printed."""
        async with asyncio.timeout(PATIENCE_S):
            printed = await self._process.stdout.read()
            await self._reading
            return await self._process.wait(), printed.decode()

    async def kill(self):
        with suppress(ProcessLookupError):
            self._process.kill()
        await self.result()
        assert "Traceback" not in "".join(self.log), "".join(self.log)

    async def _follow(self):
        async for line in self._process.stderr:
            self.log.append(line.decode())
            self._more.set()
        self._more.set()


class Rig(AsyncExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, self.address = folder, free_address()
        self.lead_s = round(at(18).timestamp() - time.time())
        self.set_server_clock(0)

    def clock(self):
        """True time."""
        return time.time() + self.lead_s

    def set_server_clock(self, ahead_h):
        """For every command, running or not."""
        (self.folder / "lead.new").write_text(str(self.lead_s + round(ahead_h * HOUR_S)))
        (self.folder / "lead.new").replace(self.folder / "lead")

    def write(self, name, kw_from_hour):
        """A daily profile."""
        rows = "".join(f"{hour:02}:00,{kw}\n" for hour, kw in kw_from_hour.items())
        (self.folder / name).write_text("time,kw\n" + rows)

    async def python(self, script, *words, env=None):
        pipes = {"stdout": asyncio.subprocess.PIPE, "stderr": asyncio.subprocess.PIPE}
        command = sys.executable, "-c", script, *map(str, words)
        process = Process(
            await asyncio.create_subprocess_exec(*command, cwd=self.folder, env=env, **pipes)
        )
        self.push_async_callback(process.kill)
        return process

    async def command(self, *words, env=None, before=""):
        """`env` is for the first release. `before` is code that runs first."""
        before += _BRISK if words[0] == "serve" and env is None else ""
        return await self.python(_LAUNCHER.format(before=before), "lead", *words, env=env)

    async def serve(self, *flags, env=None):
        """On `base.csv`, and each time at the same address."""
        fixed = "--base", "base.csv", "--tz", "UTC", "--listen", self.address, "--seed", 1
        server = await self.command("serve", *fixed, *flags, env=env)
        await server.says("listening on")
        return server

    async def ev(self, plug_in, deadline, env=None):
        """`valleyfill ev`, for an hour's charge at 11 kW."""
        stay = "--plug-in", at(plug_in).isoformat(), "--deadline", at(deadline).isoformat()
        need = "--id", "lone", "--energy-kwh", 11, "--power-kw", 11
        return await self.command("ev", "--server", self.address, *stay, *need, "--json", env=env)

    def connect(self, **more):
        return connect(self.address, **{"clock": self.clock} | more)

    async def gateway(self, **more):
        return await self.enter_async_context(self.connect(**more))

    @asynccontextmanager
    async def operator(self):
        async with grpc.aio.insecure_channel(self.address) as channel:
            yield OperatorStub(channel)

    async def status(self):
        async with self.operator() as operator:
            return await operator.GetStatus(pb.GetStatusRequest())

    async def order_limit(self, kw, start, until=None):
        limit = pb.Series(start_s=at(start).timestamp(), step_s=HOUR_S, values=[kw])
        if until is not None:
            limit.until_s = at(until).timestamp()
        async with self.operator() as operator:
            await operator.SetForecast(pb.SetForecastRequest(limit=limit))


def plug_in(gateway, count, name="ev", hours=1, plug_in=18, deadline=31):
    """EVs of 11 kW, each of which needs so many hours."""
    requests = (request(f"{name}{n}", plug_in, deadline, 11 * hours, 11) for n in range(count))
    return list(map(gateway.plug_in, requests))


async def plans_of(evs, condition=lambda plans: True):
    """Their plans, as soon as each has one and together they meet the condition."""
    plans, changed = {}, asyncio.Event()

    async def follow(ev):
        async for plan in ev.changes():
            plans[ev] = plan
            changed.set()

    followers = [asyncio.create_task(follow(ev)) for ev in evs]
    try:
        async with asyncio.timeout(PATIENCE_S):
            while True:
                await changed.wait()
                changed.clear()
                ready = [plans[e] for e in evs if e in plans and plans[e].status != Status.WAITING]
                if len(ready) == len(evs) and condition(ready):
                    return ready
    except TimeoutError:
        raise AssertionError(f"the plans stayed at {list(plans.values())}") from None
    finally:
        for follower in followers:
            follower.cancel()


def plan_in(printed):
    """What `valleyfill ev` has printed."""
    row = json.loads(printed)
    start, end = (datetime.fromisoformat(row[key]) for key in ("start", "end"))
    amounts = row["power_kw"], row["energy_kwh"], row["short_kwh"]
    return Plan(row["ev_id"], Status(row["status"]), start, end, *amounts)


def all_granted(plans):
    return {(plan.status, plan.origin) for plan in plans} == {
        (Status.SCHEDULED, Origin.TRANSFORMER)
    }


def daily(kw_from_hour):
    """The profile at each of `HOURS`."""
    bands = np.searchsorted(list(kw_from_hour), HOURS % 24) - 1
    return np.array(list(kw_from_hour.values()), dtype=float)[bands]


def during(first, end):
    return (first < HOURS) & (end > HOURS)


def drawn_kw(plans, clock_ahead_h=0):
    """What the cars draw at each of `HOURS`. None stops at its deadline: it goes on until full."""
    load_kw = np.zeros(len(HOURS))
    for plan in plans:
        if start := plan.start or plan.hold_until:
            hour = (start.timestamp() - MIDNIGHT_S) / HOUR_S - clock_ahead_h
            hours = (plan.energy_kwh + plan.short_kwh) / plan.power_kw
            load_kw += plan.power_kw * during(hour, hour + hours)
    return load_kw
