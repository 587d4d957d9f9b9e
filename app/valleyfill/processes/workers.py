"""Run jobs in a process of their own, which cannot outlive this one.

A worker is a new interpreter, since forking after gRPC has started is unsafe. Its jobs come on
standard input, and their results go to standard output. It exits when its input closes, which the
system sees to even if this process is killed.
"""

import asyncio
import logging
import os
import pickle
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from functools import partial
from queue import SimpleQueue
from typing import Any, ParamSpec, TypeVar, cast

from valleyfill.errors import InputError, RunError
from valleyfill.processes import logs, process

P = ParamSpec("P")
T = TypeVar("T")


class WorkerDiedError(RunError):
    def __init__(self, status: int | None) -> None:
        super().__init__(status)
        self.status = status

    def __str__(self) -> str:
        return f"a worker process died, with status {self.status}"


class Worker:
    """A process that is started on use, and again after it dies. It takes one job at a time."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._dismissed, self._lock = False, threading.Lock()

    def run(self, job: Callable[[], T]) -> T:
        """The job's result. Any error but `InputError` and `RunError` is the worker's death."""
        running = self._start()
        assert running.stdin and running.stdout
        try:
            pickle.dump((logging.getLogger().level, job), running.stdin)
            running.stdin.flush()
            result = pickle.load(running.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            raise WorkerDiedError(self.close()) from None
        if isinstance(result, Exception):
            raise result
        return cast(T, result)

    def dismiss(self) -> None:
        """From any thread: end the process, and start no other."""
        with self._lock:
            self._dismissed = True
            if running := self._process:
                running.kill()

    def close(self) -> int | None:
        """End the process, and give its status. Not while another thread is in `run`."""
        ending, self._process = self._process, None
        if ending is None:
            return None
        with suppress(OSError), ending:  # A part of a job may still be in the buffer.
            ending.kill()
        return ending.wait()

    def _start(self) -> subprocess.Popen[bytes]:
        with self._lock:
            if self._dismissed:
                raise WorkerDiedError(None)
            self._process = self._process or subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                start_new_session=True,  # Ctrl-C is for this process, which then ends its workers.
            )
            return self._process


async def in_worker(
    function: Callable[P, Coroutine[Any, Any, T]], *args: P.args, **kwargs: P.kwargs
) -> T:
    """Await `function(*args)` in a new process. Cancelling this ends the process."""
    job = partial(_run_to_end, function, *args, **kwargs)
    with closing(Worker()) as worker, ThreadPoolExecutor(1) as thread:
        try:
            return await asyncio.wrap_future(thread.submit(worker.run, job))
        finally:
            worker.dismiss()


def _run_to_end(function: Callable[..., Coroutine[Any, Any, T]], *args: Any, **kwargs: Any) -> T:
    return process.run(function(*args, **kwargs))


def _work() -> None:
    process.prepare()
    # Under PYTHONUNBUFFERED, `sys.stdout` loses the rest of a write that a signal cuts short.
    results = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # What a job prints is no result.
    jobs = SimpleQueue[tuple[int, Callable[[], object]]]()

    def listen() -> None:
        """The input closes when the parent ends, however it ends, also in the midst of a job."""
        try:
            while True:
                jobs.put(pickle.load(sys.stdin.buffer))
        except (EOFError, pickle.UnpicklingError):
            os._exit(1)
        except Exception:
            _crash()

    threading.Thread(target=listen, daemon=True).start()
    try:
        while True:
            level, job = jobs.get()
            logs.to_terminal(level)
            try:
                result = job()
            except (InputError, RunError) as error:
                result = error
            pickle.dump(result, results)
            results.flush()
    except BaseException:
        _crash()


def _crash() -> None:
    """The interpreter can't shut down while a thread is reading standard input."""
    traceback.print_exc()
    os._exit(1)


if __name__ == "__main__":
    _work()
