"""Runs jobs on a Dask cluster, which places them, and repeats those of a worker that dies."""

import logging
from collections.abc import Generator, Mapping
from concurrent.futures import CancelledError
from typing import Any

from valleyfill.processes import cluster
from valleyfill.region.jobs import Failure, Job, T

log = logging.getLogger(__name__)


def on_cluster(jobs: Mapping[str, Job[T]], address: str) -> Generator[tuple[str, T | Failure]]:
    """Each job's name and result. Closing this cancels the jobs that are left."""
    client: Any  # Most of its methods have no types.
    with cluster.connect(address) as client:
        from distributed import KilledWorker

        def result_of(future: Any) -> T | Failure:
            try:
                result: T = future.result()
            except KilledWorker:
                return deadly
            except (CancelledError, OSError) as error:
                return Failure.of(error) if future.status == "error" else lost
            except Exception as error:
                return Failure.of(error)
            future.release()
            return result

        deadly = Failure("each Dask worker that took it died")
        lost = Failure(str(cluster.lost(address)))
        if not client.nthreads():
            log.warning("the Dask cluster at %s has no workers; waiting for one", address)
        futures = {name: client.submit(job, pure=False) for name, job in jobs.items()}
        suspects = []
        for name, future in futures.items():
            if (result := result_of(future)) is deadly:
                suspects.append(name)
            else:
                yield name, result
        # Dask blames a death on every job that the worker held, so each gets a try alone.
        for name in suspects:
            connected = client.status == "running"
            yield name, result_of(client.submit(jobs[name], pure=False)) if connected else lost
