"""The connection to a Dask scheduler that the user already runs."""

import logging
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import TYPE_CHECKING

from valleyfill.errors import InputError, RunError

if TYPE_CHECKING:
    from distributed import Client


@contextmanager
def connect(address: str) -> Iterator["Client"]:
    """A client of the scheduler. Leaving the block cancels its tasks, and leaves the cluster up.

    Dask's own configuration gives the patience, and the certificates for a `tls://` address.
    """
    try:
        from distributed import Client
        from distributed.comm.core import CommClosedError
    except ImportError:
        raise InputError(
            "--scheduler needs Dask: install it with pip install 'valleyfill[dask]'"
        ) from None
    # It logs tracebacks of faults that it mends, or that the caller hears of anyway.
    for name in ("distributed", "distributed.client"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        client = Client(address, set_as_default=False)  # type: ignore[no-untyped-call]
    except (ValueError, TypeError) as error:
        raise InputError(
            f"--scheduler {address!r} can't be used ({error}); give it as tcp://HOST:PORT"
        ) from None
    except OSError:
        raise RunError(f"no Dask scheduler answers at {address}; check --scheduler") from None
    with client:
        try:
            yield client
        except (CancelledError, CommClosedError):
            raise RunError(f"lost the Dask scheduler at {address}") from None
