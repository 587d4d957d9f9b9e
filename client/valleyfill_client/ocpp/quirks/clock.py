"""Clocks that are wrong, or that tell the local time as if it were UTC.

An old time stamp comes from a slow clock or from a queue. A slow clock lags by the same each time,
while a queue catches up.
"""

import math
from collections.abc import Callable
from datetime import UTC, datetime

from valleyfill_client.ocpp.quirks.advice import Advice

STEADY_S = 3
"""Two lags this close are the same."""
JITTER_S = 15
CATCHING_UP_S = 30
"""For this long after a lag has shrunk, a queue is taken to be emptying."""
LONGEST_QUEUE_S = 7 * 86_400
NOTABLE_S = 120


class ChargerClock:
    def __init__(self, clock: Callable[[], float], advice: Advice) -> None:
        self._clock, self._advice = clock, advice
        self._behind_s = 0.0
        self._last_lag_s: float | None = None
        self._queue_until_s = -math.inf

    def seconds(self, stamp: datetime | None) -> float:
        """What the charger's clock showed. A message that does not say is of the present."""
        if stamp is None:
            return self._clock() - self._behind_s
        return stamp.replace(tzinfo=stamp.tzinfo or UTC).timestamp()

    def ours(self, stamp: datetime | None) -> float:
        """The same moment on the bridge's clock."""
        return min(self.seconds(stamp) + self._behind_s, self._clock())

    def hear(self, stamp: datetime | None, *, live: bool = False) -> None:
        """Learn from a message's newest stamp. `live` is for one that can't have been queued."""
        if stamp is None:
            return
        now_s, last_s = self._clock(), self._last_lag_s
        lag_s = self._last_lag_s = now_s - self.seconds(stamp)
        if lag_s < self._behind_s - JITTER_S:
            self._behind_s = 0.0
        if last_s is not None and lag_s < last_s - STEADY_S:
            self._queue_until_s = now_s + CATCHING_UP_S
        if last_s is None:
            steady = stamp.tzinfo is None
        else:
            steady = abs(lag_s - last_s) <= STEADY_S and now_s > self._queue_until_s
        if live or steady or not 0 <= lag_s < LONGEST_QUEUE_S:
            self._behind_s = lag_s
            if abs(lag_s) > NOTABLE_S:
                self._advice.give(
                    "clock",
                    f"stamps its messages {abs(lag_s) / 60:,.0f} min "
                    f"{'behind' if lag_s > 0 else 'ahead of'} UTC. That is allowed for, but it "
                    "may follow a profile at the wrong time: set its clock and its time zone",
                )
