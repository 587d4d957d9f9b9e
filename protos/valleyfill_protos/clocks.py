"""The two clocks that each end of a link reads: the time of day, and one that is never set."""

import sys
import time
from collections.abc import Callable
from typing import NamedTuple


class Reading(NamedTuple):
    wall_s: float
    steady_s: float
    """It began at the wall clock's time, and has followed none of its steps."""


class Clocks:
    """A `wall` clock that has never been seen to run is a virtual one, and steady by itself."""

    def __init__(self, wall: Callable[[], float] | None = None) -> None:
        self._wall, self._runs = wall or time.time, wall in (None, time.time)
        self._last = self._wall(), monotonic_s()
        self._origin_s = self._last[0] - self._last[1]

    def read(self) -> Reading:
        wall_s, uptime_s = self._wall(), monotonic_s()
        if not self._runs:
            passed_s = uptime_s - self._last[1]
            self._runs = abs(wall_s - self._last[0] - passed_s) < passed_s / 4
            self._last, self._origin_s = (wall_s, uptime_s), wall_s - uptime_s
        return Reading(wall_s, self._origin_s + uptime_s if self._runs else wall_s)


def monotonic_s() -> float:
    """With the time that the machine has slept, which Linux counts apart."""
    if sys.platform != "linux":
        return time.monotonic()
    slept_s = time.clock_gettime(time.CLOCK_BOOTTIME) - time.clock_gettime(time.CLOCK_MONOTONIC)
    return time.monotonic() + round(slept_s)
