"""What a throttled car really takes, where its meter shows that this is not what it is told."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

from valleyfill_client.machine.ev import IDLE_KW, START_GRACE_S
from valleyfill_client.machine.orders import Orders, power_w
from valleyfill_client.machine.stay import CRUMB_WH
from valleyfill_core import throttle
from valleyfill_core.request import Request

RAMP_S = 10.0
FOLLOW_S = 30.0
"""A car gets the first to come up to a new power, and the second to begin to follow it."""
LEAST_MARGIN_W, MARGIN = 100, 0.05
"""A reading this close to an order obeys it."""
UNDERSHOOT = 0.2
"""So does one that lacks this share of the least power: many cars keep an ampere below."""
LEAST_EXCESS_W, EXCESS = 300, 0.12
"""Likewise for one above it, which a high voltage alone can bring about."""
DRIFT_WH, DRIFT_SHARE = 250.0, 0.1
"""A meter that is this far from the orders, or by this share of the rest, corrects them."""


def is_drift(off_wh: float, rest_wh: float) -> bool:
    return abs(off_wh) > max(CRUMB_WH, min(DRIFT_WH, DRIFT_SHARE * rest_wh))


@dataclass(frozen=True, slots=True)
class Intake:
    most_w: int | None = None
    """It was offered more than this, and did not take it."""
    rogue_w: int = 0
    """It draws this, though it is told less."""
    doubt: tuple[float, float] | None = None
    """A reading that may be of a car on its way up, and the time from which it counts."""

    def powers_w(self, request: Request) -> tuple[int, float, int]:
        """The least that it is offered, the step, and the most."""
        return _powers_w(request.min_power_kw, request.power_step_kw, request.power_kw, self.most_w)

    def after(self, read_w: float, orders: Orders, least_w: int, now_s: float) -> "Intake":
        told_w = power_w(orders, now_s)
        changed_s = max((time_s for time_s, _ in orders if time_s <= now_s), default=-math.inf)
        was_w, margin_w = power_w(orders, changed_s - 1e-3), max(LEAST_MARGIN_W, MARGIN * read_w)
        is_new = now_s < changed_s + FOLLOW_S
        if read_w > told_w + (max(LEAST_EXCESS_W, EXCESS * told_w) if told_w else IDLE_KW * 1000):
            if is_new or abs(read_w - self.rogue_w) <= margin_w:
                return replace(self, doubt=None)
            return Intake(rogue_w=math.ceil(read_w))
        if read_w >= told_w - max(margin_w, UNDERSHOOT * least_w):
            wants_more = self.most_w is not None and told_w and read_w >= self.most_w - margin_w / 2
            return Intake(None if wants_more else self.most_w)
        if read_w <= IDLE_KW * 1000 and not was_w:
            due_s = changed_s + START_GRACE_S
        elif is_new and abs(read_w - was_w) <= margin_w:
            due_s = changed_s + FOLLOW_S
        else:
            due_s = changed_s + RAMP_S
        if self.doubt and read_w > self.doubt[0] + margin_w:  # It is still on its way up.
            due_s = max(due_s, now_s + RAMP_S)
        elif self.doubt and read_w > IDLE_KW * 1000 and now_s < self.doubt[1] <= now_s + RAMP_S:
            return self
        if now_s < due_s:
            return Intake(self.most_w, doubt=(read_w, due_s))
        if self.most_w is not None and self.most_w - 3 * margin_w <= read_w:
            return Intake(self.most_w)
        return Intake(math.ceil(max(0, read_w) + 2 * margin_w))


@lru_cache(maxsize=256)
def _powers_w(
    least_kw: float, step_kw: float, most_kw: float, taken_w: int | None
) -> tuple[int, float, int]:
    step_w, most_w = max(1.0, step_kw * 1000), round(most_kw * 1000)
    least_w = throttle.least_w(least_kw * 1000, most_w, step_w)
    if taken_w is not None:
        most_w = max(least_w, throttle.least_w(taken_w, most_w, step_w))
    return least_w, step_w, most_w
