"""Runs jobs in a process for each core.

Each takes job after job, since loading scipy costs more than planning a street.
`ProcessPoolExecutor` would not do: when one of its processes dies, it fails every job, and does not
say which was running.
"""

import threading
from collections.abc import Generator, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from valleyfill.processes import process
from valleyfill.processes.workers import Worker, WorkerDiedError
from valleyfill.region.jobs import Failure, Job, T


def in_processes(jobs: Mapping[str, Job[T]]) -> Generator[tuple[str, T | Failure]]:
    """Each job's name and result. Closing this ends the processes."""
    workers = [Worker() for _ in range(process.cores())]
    unclaimed, own = list(workers), threading.local()

    def claim() -> None:
        own.worker = unclaimed.pop()

    with ThreadPoolExecutor(len(workers), initializer=claim) as threads:
        try:
            results = threads.map(lambda job: _run(own.worker, job), jobs.values())
            yield from zip(jobs, results, strict=True)
        finally:
            threads.shutdown(wait=False, cancel_futures=True)
            for worker in workers:
                worker.dismiss()
            threads.shutdown()
            for worker in workers:
                worker.close()


def _run(worker: Worker, job: Job[T]) -> T | Failure:
    for _ in range(2):  # A death need not be the job's doing, so it gets a second process.
        try:
            return worker.run(partial(_attempt, job))
        except WorkerDiedError as error:
            status = error.status
    return Failure(f"its process died twice, the second time with status {status}")


def _attempt(job: Job[T]) -> T | Failure:
    try:
        return job()
    except Exception as error:
        return Failure.of(error)
