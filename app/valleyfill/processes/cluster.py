"""The connection to a Dask scheduler that the user already runs."""

import logging
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import TYPE_CHECKING

from valleyfill.errors import InputError, RunError

if TYPE_CHECKING:
    from distributed import Client

_SCHEMES = ("tcp", "tls", "ws", "wss")
_TLS_SETTINGS = "settings distributed.comm.tls.ca-file, .client.cert and .client.key"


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
    _check(address)
    try:
        client = Client(address, set_as_default=False)  # type: ignore[no-untyped-call]
    except (ValueError, TypeError) as error:
        raise InputError(f"--scheduler {address!r} can't be used: {error}") from None
    except OSError:
        raise RunError(f"no Dask scheduler answers at {address}; check --scheduler") from None
    with client:
        try:
            yield client
        except (CancelledError, CommClosedError):
            raise lost(address) from None


def lost(address: str) -> RunError:
    return RunError(f"lost the Dask scheduler at {address}")


def _check(address: str) -> None:
    """A `Client` that fails on its address holds up the process's exit for a minute."""
    from distributed.comm.addressing import get_address_host_port, parse_address
    from distributed.security import Security

    scheme = parse_address(address)[0]
    try:
        host, port = get_address_host_port(address)
    except (ValueError, NotImplementedError):
        host, port = "", 0
    if not (host and 0 < port < 65_536):
        form = (
            f"{scheme}://HOST:PORT" if scheme in _SCHEMES else "tls://HOST:PORT or tcp://HOST:PORT"
        )
        raise InputError(f"--scheduler {address!r} is not of the form {form}")
    if scheme in ("tls", "wss"):
        try:
            context = Security().get_connection_args("client")["ssl_context"]  # type: ignore[no-untyped-call]
        except (OSError, ValueError) as error:
            raise InputError(
                f"the files in Dask's {_TLS_SETTINGS} can't be used: {error}"
            ) from None
        if context is None and scheme == "tls":
            raise InputError(f"--scheduler {address} needs certificates in Dask's {_TLS_SETTINGS}")
