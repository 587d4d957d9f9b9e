"""What befalls a live site, beyond lost messages and crashes. Each arranges its own events."""

import asyncio
import os
import tempfile
from pathlib import Path
from types import SimpleNamespace

from valleyfill.case import Sources

STEPS_S = [-86_400, -10_800, -7_200, -137, 90, 1_000, 7_200, 86_400]


def servers_clock(world):
    """It is set, for a moment or for good, while the server runs or as it starts again."""
    random = world.random
    step_s, lasts_s = random.choice(STEPS_S), random.choice([5, 5, 200, None])

    def step(step_s):
        world.server_skew_s += step_s
        world.calm_s = world.now_s

    def go_wrong():
        step(step_s)
        if random.random() < 0.3:
            world.kill_server(random.uniform(0, 20), 1)
        if lasts_s:
            world.later(lasts_s, step, -step_s)

    # Until its gateway is back, nobody can tell a restarted server where a stored plan belongs.
    world.grants_were_informed &= len(world.boxes) == 1 or world.loss is None
    if random.random() < 0.2:
        step(step_s)
        world.during_storm(step, -step_s)
    else:
        world.during_storm(go_wrong)


def gateways_clock(world):
    """It boots wrong and is set right, or is set wrong for a while."""
    random = world.random
    box, step_s = random.choice(world.boxes), random.choice(STEPS_S)

    def step(step_s):
        box.skew_s += step_s
        world.calm_s = world.now_s
        if box.machine:
            box.machine.clock_stepped(step_s)
            world.cars.follow(box, sorted(box.machine.evs))

    def go_wrong():
        step(step_s)
        world.later(random.choice([5, 200]), step, -step_s)

    if random.random() < 0.5:
        box.skew_s += step_s
        world.during_storm(step, -step_s)
    else:
        world.during_storm(go_wrong)


def changed_inputs(world):
    """The server comes back with a lower limit, or with more base load, which is the same."""

    def restart():
        if world.server and world.limit_kw:
            world.kill_server(world.random.uniform(0, 30))
            world.set_limit(max(1, world.limit_kw - world.random.choice([4, 8, 12])))

    world.later(world.storm_end_s - world.now_s - world.random.uniform(0, 300), restart)


def cut_file(world):
    """The base file is written anew, and stays cut off for a while. The server may restart then."""
    random, path = (
        world.random,
        Path(world.exits.enter_context(tempfile.TemporaryDirectory()), "base.csv"),
    )
    first_s = int(world.now_s // 300 * 300)
    rows = (f"{s},{world.base_kw(s):.2f}\n" for s in range(first_s, first_s + 86_400, 300))
    whole, stamps = "time,kw\n" + "".join(rows), iter(range(1, 9))
    world.sources = Sources(files={"base": path}, limit_kw=world.limit_kw)

    def write(text):
        path.write_text(text)
        os.utime(path, (0, next(stamps)))
        if server := world.server:
            calls = {"set_fault": lambda *_: None, "wake": lambda: None, "clock": server.clock}
            for _ in range(2):
                asyncio.run(
                    server.reloader.poll(SimpleNamespace(transformer=server.transformer, **calls))
                )

    def cut():
        end = random.choice(
            [0, random.randrange(200), whole.index("\n", random.randrange(200)) + 1]
        )
        write(whole[:end])
        if random.random() < 0.3:
            world.kill_server(1, 1)
        world.later(random.choice([6, 600]), write, whole)

    path.write_text(whole)
    world.later(random.uniform(100, 600), cut)


def slow_gateway(world):
    box, random = world.boxes[0], world.random
    box.pace_s = random.choice([0.6, 3, 12])
    box.tells = random.random() < 0.5 and world.parts.Gateway.CAN_TELL


def long_outage(world):
    random = world.random
    world.later(random.uniform(5, 600), world.kill_server, random.uniform(600, 2400))


ALL = {
    "server's clock": servers_clock,
    "gateway's clock": gateways_clock,
    "changed inputs": changed_inputs,
    "cut file": cut_file,
    "slow gateway": slow_gateway,
    "long outage": long_outage,
    "none": lambda _: None,
}


def draw(random):
    return random.sample([name for name in ALL if name != "none"], random.choice([0, 1, 1, 2, 3]))
