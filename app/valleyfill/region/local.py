"""Runs jobs in a process for each core.

These are workers as in `valleyfill.workers`, but each takes job after job, since loading scipy
costs more than planning a street. `ProcessPoolExecutor` would not do: when one of its processes
dies, it fails every job, and does not say which was running.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Generator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from queue import SimpleQueue
from typing import cast

from valleyfill import process
from valleyfill.region.jobs import Failure, Job, T


def in_processes(jobs: Mapping[str, Job[T]]) -> Generator[tuple[str, T | Failure]]:
    """Each job's name and result. Closing this ends the processes."""
    workers = [_Worker() for _ in range(process.cores())]
    unclaimed, own = list(workers), threading.local()

    def claim() -> None:
        own.worker = unclaimed.pop()

    with ThreadPoolExecutor(len(workers), initializer=claim) as threads:
        try:
            results = threads.map(lambda job: own.worker.run(job), jobs.values())
            yield from zip(jobs, results, strict=True)
        finally:
            threads.shutdown(wait=False, cancel_futures=True)
            for worker in workers:
                worker.dismiss()
            threads.shutdown()
            for worker in workers:
                worker.bury()


class _Worker:
    """A process that is started on use, and again after it dies."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._dismissed, self._lock = False, threading.Lock()

    def run(self, job: Job[T]) -> T | Failure:
        # A death need not be the job's doing, so it gets a second process.
        for _ in range(2):
            try:
                return self._exchange(job)
            except (EOFError, BrokenPipeError, pickle.UnpicklingError):
                status = self.bury()
        return Failure(f"its process died twice, the second time with status {status}")

    def dismiss(self) -> None:
        """From any thread: end the process, and start no other."""
        with self._lock:
            self._dismissed = True
            if running := self._process:
                running.kill()

    def bury(self) -> int | None:
        """Wait for a process that is ending, and give its status."""
        ending, self._process = self._process, None
        if ending is None:
            return None
        with suppress(BrokenPipeError), ending:  # A part of a job may still be in the buffer.
            ending.kill()
        return ending.returncode

    def _exchange(self, job: Job[T]) -> T | Failure:
        with self._lock:
            if self._dismissed:
                return Failure("interrupted")
            running = self._process = self._process or subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                start_new_session=True,  # Out of the reach of Ctrl-C, which is for the parent.
            )
        assert running.stdin and running.stdout
        pickle.dump(job, running.stdin)
        running.stdin.flush()
        return cast(T | Failure, pickle.load(running.stdout))


def _work() -> None:
    jobs = SimpleQueue[Job[object]]()

    def listen() -> None:
        """The input closes when the parent ends, however it ends, also in the midst of a job."""
        try:
            while True:
                jobs.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(1)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        try:
            result = jobs.get()()
        except Exception as error:
            result = Failure.of(error)
        pickle.dump(result, sys.stdout.buffer)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    _work()
