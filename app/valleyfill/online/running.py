"""`valleyfill run`: a real server and real client processes, on loopback, for one horizon."""

import math
import secrets
import time
from collections.abc import Callable
from dataclasses import replace

from valleyfill.case import Case
from valleyfill.errors import RunError
from valleyfill.processes.gateways import Server, Shares, plan_fleet, together
from valleyfill.result import Result, result_of
from valleyfill_client import Plan
from valleyfill_server.driver import Driver
from valleyfill_server.machine.outcome import Outcome, RoundRecord
from valleyfill_server.machine.settings import Settings
from valleyfill_server.machine.transformer import Transformer
from valleyfill_server.server import listen

PATIENCE_S = 900.0
"""These clients are never lost, only busy. One that dies ends the run at once."""


async def run_case(
    case: Case,
    shares: Shares,
    settings: Settings,
    observer: Callable[[RoundRecord | Outcome], None],
) -> Result:
    """The fleet is that of `shares`."""
    settings = replace(
        settings,
        expect=shares.evs,
        join_timeout_s=math.inf,
        round_timeout_s=PATIENCE_S,
        acknowledge_timeout_s=PATIENCE_S,
    )
    transformer = Transformer(settings, case.grid, case.forecast, time.time(), secrets.randbits(64))
    driver = Driver(transformer)
    driver.observers.append(observer)
    plans: list[Plan] = []

    async def be_clients(address: str) -> None:
        plans.extend(filter(None, await plan_fleet(Server(address), shares)))
        driver.stop()

    async with listen(driver, "127.0.0.1:0") as listening:
        await together([driver.run(), be_clients(listening.address)])
    if transformer.outcome is None:
        raise RunError("the clients lost the server before the negotiation ended")
    return case.annotate(result_of(transformer, plans, shares.requests()))
