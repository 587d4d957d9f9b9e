"""The CPU time and memory of the server's process, and the limit on its open files."""

import sys
from contextlib import suppress

import psutil

from valleyfill.errors import InputError
from valleyfill_protos.transport import is_loopback, split_address

_OTHER_FILES = 64


class Gauge:
    """It counts from when it is made, and keeps its last reading of a process that has gone."""

    def __init__(self, process: psutil.Process) -> None:
        self._process, self._idle_cpu_s = process, sum(process.cpu_times()[:2])
        self.idle_bytes = self.peak_bytes = process.memory_info().rss
        self.cpu_s = 0.0

    def read(self) -> None:
        with suppress(psutil.Error):
            self.peak_bytes = max(self.peak_bytes, self._process.memory_info().rss)
            self.cpu_s = sum(self._process.cpu_times()[:2]) - self._idle_cpu_s


def gauge_at(address: str) -> Gauge | None:
    """For the process that listens there, if it is on this machine and may be looked at."""
    if not is_loopback(address):
        return None
    port = split_address(address)[1]
    with suppress(psutil.Error):
        listening = (s for s in psutil.net_connections("tcp") if s.status == psutil.CONN_LISTEN)
        pids = {s.pid for s in listening if s.laddr and s.laddr.port == port}
        if len(pids) == 1 and None not in pids:
            return Gauge(psutil.Process(pids.pop()))
    return None


def check_open_files(connections: int) -> None:
    """`process.prepare` has already raised the limit as far as a user may."""
    if sys.platform == "win32":
        return
    import resource

    limit, needed = resource.getrlimit(resource.RLIMIT_NOFILE)[0], connections + _OTHER_FILES
    if limit != resource.RLIM_INFINITY and limit < needed:
        raise InputError(
            f"{connections:,} connections in one process need {needed:,} open files, and the "
            f"limit is {limit:,}; raise it with `ulimit -n {needed}` as root, or with "
            f"`--ulimit nofile={needed}` in Docker"
        )
