"""How a valleyfill process sets itself up. A library must do none of this."""

import asyncio
import atexit
import gc
import os
import signal
import sys
import threading
from collections.abc import Coroutine
from contextlib import suppress
from types import FrameType
from typing import Any, TypeVar

T = TypeVar("T")


def prepare() -> None:
    """Call before numpy and gRPC are imported. Worker processes inherit it."""
    # The matrices are small and the cores are busy, so BLAS threads only get in the way.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    os.environ.setdefault("MALLOC_ARENA_MAX", "1")  # Else no thread reuses what another freed.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
    # A large fleet is millions of objects that stay. By default they are searched again and again.
    gc.set_threshold(50_000)
    if sys.platform != "win32":
        import resource

        with suppress(ValueError, OSError):  # Each connection is an open file.
            most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
            resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def prepare_for_one_horizon() -> None:
    """For a process that plans one, perhaps for a million EVs, and then ends."""
    gc.set_threshold(50_000, 10, 1_000_000)  # A search of all objects would take seconds.
    atexit.register(gc.freeze)
    sys.setswitchinterval(0.001)  # The event loop waits this long for a thread at each system call.


def run(main: Coroutine[Any, Any, T]) -> T:
    """Run a coroutine to its end, on uvloop where that exists."""
    try:
        import uvloop
    except ImportError:
        return asyncio.run(_impatiently(main))
    return uvloop.run(_impatiently(main))


async def _impatiently(main: Coroutine[Any, Any, T]) -> T:
    """A second Ctrl-C ends the process, where asyncio would raise it in any callback at all."""
    cancel = signal.getsignal(signal.SIGINT)
    if not callable(cancel) or threading.current_thread() is not threading.main_thread():
        return await main

    def once(number: int, frame: FrameType | None) -> None:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        cancel(number, frame)

    signal.signal(signal.SIGINT, once)
    try:
        return await main
    finally:
        if signal.getsignal(signal.SIGINT) is once:
            signal.signal(signal.SIGINT, cancel)


def cores() -> int:
    if sys.platform == "linux":
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
