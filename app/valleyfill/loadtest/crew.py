"""Where the load generator's processes run: on this machine, or on a Dask cluster's workers."""

import asyncio
import logging
from collections.abc import Callable, Coroutine, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from valleyfill.errors import RunError
from valleyfill.loadtest.generator import Load, Tally, generate
from valleyfill.processes import cluster, process
from valleyfill.processes.workers import in_worker
from valleyfill_protos.transport import is_loopback

STOP_S = 10.0
"""How long a Dask worker that is told to stop is waited for."""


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
        from distributed import Event, KilledWorker

        client: Any = connected
        addresses = sorted(client.nthreads())
        if not addresses:
            raise RunError(f"the Dask scheduler at {scheduler} has no workers")

        async def work(load: Load, worker: int, workers: int) -> Tally:
            over: Any = Event(client=client)  # type: ignore[no-untyped-call]
            # Left to itself, Dask might queue two on one worker, and they wait for each other.
            executor = client.get_executor(workers=[addresses[worker]], allow_other_workers=True)
            job = asyncio.wrap_future(
                executor.submit(_beside_dask, over.name, load, worker, workers)
            )
            try:
                await asyncio.wait([job])
            finally:
                # Dask can't cancel a task that runs, and its EVs would join after the clean-up.
                if not job.done() and client.status == "running":
                    with suppress(OSError):
                        over.set()
                    await asyncio.wait([job], timeout=STOP_S)
            try:
                tally: Tally | None = job.result()
            except (asyncio.CancelledError, CancelledError, OSError):
                tally = None
            except KilledWorker:
                raise RunError("each Dask worker that took a share of the EVs died") from None
            if tally is None:
                raise cluster.lost(scheduler)
            return tally

        hosts = (address.rpartition("://")[2] for address in addresses)
        yield Crew(len(addresses), work, all(map(is_loopback, hosts)))


async def _in_process(load: Load, worker: int, workers: int) -> Tally:
    return await in_worker(_generate_quietly, load, worker, workers)


async def _generate_quietly(load: Load, worker: int, workers: int) -> Tally:
    logging.getLogger("valleyfill_client").setLevel(logging.ERROR)  # The tally counts fallbacks.
    return await generate(load, worker, workers)


def _beside_dask(event: str, load: Load, worker: int, workers: int) -> Tally | None:
    """gRPC allows one event loop in a process, and Dask runs each task in some thread.

    It gives up, with None, once the event is set or the scheduler is lost.
    """
    from distributed import Event

    over: Any = Event(event)  # type: ignore[no-untyped-call]

    async def run() -> Tally | None:
        job = asyncio.create_task(_in_process(load, worker, workers))
        told = asyncio.create_task(asyncio.to_thread(over.wait))
        await asyncio.wait([job, told], return_when=asyncio.FIRST_COMPLETED)
        if not told.done():
            over.set()  # Which frees the thread.
        job.cancel()
        await asyncio.wait([job, told])
        if not told.exception():
            over.clear()  # Else the scheduler would keep it.
        return None if job.cancelled() else job.result()

    return asyncio.run(run())
