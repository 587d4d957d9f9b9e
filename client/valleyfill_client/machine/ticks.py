"""When each EV next changes by itself, as when its orders end."""

import heapq
import math
from collections.abc import Iterator


class Ticks:
    def __init__(self) -> None:
        self._times_s: dict[str, float] = {}
        self._heap: list[tuple[float, str]] = []
        """It also holds times that have since been replaced."""

    @property
    def due_s(self) -> float:
        while self._heap and self._times_s.get(self._heap[0][1]) != self._heap[0][0]:
            heapq.heappop(self._heap)
        return self._heap[0][0] if self._heap else math.inf

    def set(self, ev_id: str, time_s: float) -> None:
        if time_s == math.inf:
            self._times_s.pop(ev_id, None)
        elif self._times_s.get(ev_id) != time_s:
            self._times_s[ev_id] = time_s
            heapq.heappush(self._heap, (time_s, ev_id))

    def take_due(self, now_s: float) -> Iterator[str]:
        while self.due_s <= now_s:
            _, ev_id = heapq.heappop(self._heap)
            del self._times_s[ev_id]
            yield ev_id
