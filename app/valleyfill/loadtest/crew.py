"""Where the load generator's processes run: on this machine, or on a Dask cluster's workers."""

import asyncio
import logging
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from valleyfill.errors import RunError
from valleyfill.loadtest.generator import Load, Tally, generate
from valleyfill.processes import cluster, process
from valleyfill.processes.workers import in_worker
from valleyfill_protos.transport import is_loopback


@dataclass(frozen=True)
class Crew:
    size: int
    work: Callable[[Load, int, int], Coroutine[Any, Any, Tally]]
    """Does what `generate` does, in a process of its own."""
    is_local: bool = True


def local_crew() -> Crew:
    return Crew(process.cores(), _in_process)


@contextmanager
def dask_crew(scheduler: str) -> Iterator[Crew]:
    """One process for each worker of the cluster."""
    with cluster.connect(scheduler) as connected:
        client: Any = connected
        addresses = sorted(client.nthreads())
        if not addresses:
            raise RunError(f"the Dask scheduler at {scheduler} has no workers")

        async def work(load: Load, worker: int, workers: int) -> Tally:
            # Left to itself, Dask might queue two on one worker, and they wait for each other.
            executor = client.get_executor(workers=[addresses[worker]], allow_other_workers=True)
            job = executor.submit(_beside_dask, load, worker, workers)
            tally: Tally = await asyncio.wrap_future(job)
            return tally

        hosts = (address.rpartition("://")[2] for address in addresses)
        yield Crew(len(addresses), work, all(map(is_loopback, hosts)))


async def _in_process(load: Load, worker: int, workers: int) -> Tally:
    return await in_worker(_generate_quietly, load, worker, workers)


async def _generate_quietly(load: Load, worker: int, workers: int) -> Tally:
    logging.getLogger("valleyfill_client").setLevel(logging.ERROR)  # The tally counts fallbacks.
    return await generate(load, worker, workers)


def _beside_dask(load: Load, worker: int, workers: int) -> Tally:
    """gRPC allows one event loop in a process, and Dask runs each task in some thread."""
    return asyncio.run(_in_process(load, worker, workers))
