"""Spread EVs over gateways, and gateways over processes, and collect their plans."""

import asyncio
import math
import pickle
import time
from collections.abc import Coroutine, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from valleyfill.errors import InputError, RunError
from valleyfill.processes import process
from valleyfill.processes.workers import in_worker
from valleyfill_client import (
    Gateway,
    GatewayError,
    Origin,
    OutsideHorizonError,
    Plan,
    Request,
    connect,
)
from valleyfill_protos.limits import MAX_EVS_PER_GATEWAY

T = TypeVar("T")

USUAL_EVS_PER_GATEWAY = 5_000


@dataclass(frozen=True)
class Server:
    """Where a transformer is, and how to speak to it."""

    address: str
    tls: Path | None = None
    insecure: bool = False


def count_gateways(evs: int, wanted: int | None) -> int:
    fewest = math.ceil(evs / MAX_EVS_PER_GATEWAY)
    if wanted is not None and wanted < fewest:
        raise InputError(
            f"a gateway carries at most {MAX_EVS_PER_GATEWAY:,} EVs, so {evs:,} need "
            f"--gateways {fewest} or more"
        )
    return min(evs, wanted or max(process.cores(), math.ceil(evs / USUAL_EVS_PER_GATEWAY)))


class Shares:
    """A fleet, packed gateway by gateway. That takes a fifth of the memory."""

    def __init__(self, requests: Sequence[Request], gateways: int) -> None:
        self.evs = len(requests)
        self.packed = [pickle.dumps(requests[first::gateways]) for first in range(gateways)]

    def requests(self) -> list[Request]:
        return _unpacked(self.packed, self.evs)


async def plan_fleet(server: Server, shares: Shares) -> list[Plan | None]:
    """The plan of each request, in their order. None for one outside the server's horizon."""
    packed, workers = list(shares.packed), min(len(shares.packed), process.cores())
    jobs = (in_worker(_plan_shares, server, packed[first::workers]) for first in range(workers))
    for first, plans in enumerate(await together(jobs)):
        packed[first::workers] = plans
    return await asyncio.to_thread(_unpacked, packed, shares.evs)  # A server may be on this loop.


async def plan_gateway(server: Server, requests: Sequence[Request]) -> list[Plan | None]:
    """Be one gateway until each EV has a plan."""
    async with connect(server.address, tls=server.tls, insecure=server.insecure) as gateway:
        return await _plans(gateway, requests)


async def _plans(gateway: Gateway, requests: Sequence[Request]) -> list[Plan | None]:
    """A live horizon holds no stay that is over."""
    evs, plans = [gateway.plug_in(request) for request in requests], list[Plan | None]()
    for ev in evs:
        try:
            plan, setting = await ev.plan(), gateway._runtime.machine.setting
            over = ev.request.deadline.timestamp() < time.time() + min(0, setting.offset_s)
            if outside := over and setting.live and plan.origin == Origin.TRANSFORMER:
                ev.unplug()
            plans.append(None if outside else plan)
        except OutsideHorizonError:
            plans.append(None)
        except GatewayError as error:
            raise RunError(str(error)) from None
    return plans


async def together(jobs: Iterable[Coroutine[Any, Any, T]]) -> list[T]:
    """Await them all. The first error ends the others, and is raised as it is."""
    try:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(job) for job in jobs]
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None
    return [task.result() for task in tasks]


async def _plan_shares(server: Server, shares: list[bytes]) -> list[bytes]:
    async def plan_share(requests: Sequence[Request]) -> bytes:
        async with connect(server.address, tls=server.tls, insecure=server.insecure) as gateway:
            return pickle.dumps(await _plans(gateway, requests))  # Before the wait to leave.

    process.prepare_for_one_horizon()
    # Threads that compute side by side would only fight over the interpreter.
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(1))
    jobs = [plan_share(pickle.loads(share)) for share in shares]
    shares.clear()
    return await together(jobs)


def _unpacked(packed: list[bytes], evs: int) -> list[Any]:
    whole: list[Any] = [None] * evs
    for first, share in enumerate(packed):
        whole[first :: len(packed)] = pickle.loads(share)
    return whole
