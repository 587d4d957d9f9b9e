"""Run a coroutine function in a process of its own, which cannot outlive this one.

A worker is a new interpreter, since forking after gRPC has started is unsafe. Its job comes on
standard input, and its result goes to standard output. It exits when its input closes, which the
system sees to even if this process is killed.
"""

import asyncio
import logging
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, ParamSpec, TypeVar, cast

from valleyfill import logs, process
from valleyfill.errors import InputError, RunError

P = ParamSpec("P")
T = TypeVar("T")


async def in_worker(
    function: Callable[P, Coroutine[Any, Any, T]], *args: P.args, **kwargs: P.kwargs
) -> T:
    """Await `function(*args)` in a new process. Cancelling this ends the process."""
    worker = subprocess.Popen(  # noqa: ASYNC220 - it returns as soon as the process exists
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        start_new_session=True,  # Ctrl-C is for this process, which then ends its workers.
    )
    jobs, results = worker.stdin, worker.stdout
    assert jobs and results

    def exchange() -> Any:
        pickle.dump((logging.getLogger().level, function, args, kwargs), jobs)
        jobs.flush()
        return pickle.load(results)

    with ThreadPoolExecutor(1) as thread:
        try:
            result = await asyncio.wrap_future(thread.submit(exchange))
        except (EOFError, OSError, pickle.UnpicklingError):
            raise RunError(f"a client process died, with status {worker.wait()}") from None
        finally:
            worker.kill()
            worker.wait()
    results.close()
    with suppress(OSError):
        jobs.close()
    if isinstance(result, Exception):
        raise result
    return cast(T, result)


def _work() -> None:
    try:
        level, function, args, kwargs = pickle.load(sys.stdin.buffer)
    except (EOFError, pickle.UnpicklingError):
        return
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    logs.to_terminal(level)
    try:
        result = process.run(function(*args, **kwargs))
    except (InputError, RunError) as error:
        result = error
    pickle.dump(result, sys.stdout.buffer)
    sys.stdout.buffer.flush()


def _exit_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


if __name__ == "__main__":
    _work()
