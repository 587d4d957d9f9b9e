"""A real Dask cluster on loopback."""

import logging
from contextlib import contextmanager

import dask
from distributed import LocalCluster

ANY_PORT = "127.0.0.1:0"
KEEP_WORKERS = {"distributed.deploy.lost-worker-timeout": "1h"}
"""Otherwise a worker that is restarting 15 s after an earlier death is given up for good."""


@contextmanager
def local_cluster(workers=2):
    """Each worker is a process with one thread, which Dask starts again if it dies.

    Give its `scheduler_address` to `--scheduler`.
    """
    with (
        dask.config.set(KEEP_WORKERS),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            # Even with no dashboard the scheduler serves HTTP, by default on a fixed port.
            scheduler_kwargs={"dashboard": False, "dashboard_address": ANY_PORT},
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        yield cluster
