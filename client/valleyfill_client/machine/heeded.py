"""What a charger may still draw, while it has not taken its EV's newest orders.

Room counts as given up only once the charger has taken the lower orders. So the acknowledgement of
an offer waits for that. If it takes too long, the EV declares all that it may draw, and is pinned.
"""

import math
from dataclasses import dataclass

from valleyfill_client.machine import orders
from valleyfill_client.machine.orders import HAIR_S, Orders

CONFIRM_S = 4.0
"""A little less than a transformer waits for an acknowledgement."""


@dataclass(frozen=True, slots=True)
class Heeded:
    stale: Orders = ()
    """The highest of the orders that it may be following, if any is above the newest."""
    due_s: float | None = None
    """Until when an offer that lowered them goes unacknowledged."""

    def replacing(self, old: Orders, new: Orders, now_s: float) -> "Heeded":
        return self.confirmed(orders.highest(self.stale, orders.since(old, now_s)), new, now_s)

    def confirmed(self, taken: Orders, newest: Orders, now_s: float) -> "Heeded":
        if not orders.exceed(taken, newest, now_s + HAIR_S):
            return Heeded()
        return Heeded(orders.since(taken, now_s), self.due_s)

    def offered(self, newest: Orders, now_s: float) -> "Heeded":
        if not orders.exceed(self.stale, newest, now_s):
            return Heeded()
        return Heeded(self.stale, self.due_s or now_s + CONFIRM_S)

    def by(self, newest: Orders, now_s: float) -> "Heeded":
        """Time can mend it too."""
        return self if orders.exceed(self.stale, newest, now_s + HAIR_S) else Heeded()

    def tick_s(self, now_s: float) -> float:
        times_s = self.due_s or 0, *(time_s for time_s, _ in self.stale)
        return min((time_s for time_s in times_s if time_s > now_s + HAIR_S), default=math.inf)

    def shifted(self, step_s: float) -> "Heeded":
        stale = tuple((max(0, time_s + step_s), watts) for time_s, watts in self.stale)
        return Heeded(stale, self.due_s and self.due_s + step_s)
