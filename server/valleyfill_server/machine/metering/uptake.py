"""What the cars draw of a reading. Their plans say what they should, and they may be slow to.

If a car were taken at its plan, one that is slow to come down would look like more base load, and
be cut again. One that takes less would look like free room, and be offered more. So a change of
plan counts only as far as the reading has moved with it.
"""

import numpy as np

from valleyfill_core.arrays import Floats

FOLLOW_S = 60.0
"""What a car draws above its plan for longer counts as base load."""
HALF_LIFE_S = 900.0
"""Of what it seems not to take. The homes may only have fallen as the car rose."""


class Uptake:
    def __init__(self, reading_kw: Floats, planned_kw: Floats, now_s: float) -> None:
        self.drawn_kw = self._planned_kw = self._then_drawn_kw = planned_kw
        self._reading_kw = self._then_reading_kw = reading_kw
        self.changed_s = self.seen_s = now_s

    def follow(self, reading_kw: Floats, planned_kw: Floats, now_s: float) -> None:
        if not np.array_equal(planned_kw, self._planned_kw):
            self._then_drawn_kw, self._then_reading_kw = self.drawn_kw, self._reading_kw
            self.changed_s = now_s if (planned_kw < self._planned_kw).any() else self.changed_s
        ends_kw = self.drawn_kw, planned_kw
        moved_kw = self._then_drawn_kw + reading_kw - self._then_reading_kw
        drawn_kw = moved_kw.clip(np.minimum(*ends_kw), np.maximum(*ends_kw))
        if now_s >= self.changed_s + FOLLOW_S:
            drawn_kw = np.minimum(drawn_kw, planned_kw)
        forgiven = 1 - 0.5 ** ((now_s - self.seen_s) / HALF_LIFE_S)
        self.drawn_kw = drawn_kw + forgiven * np.maximum(0, planned_kw - drawn_kw)
        self._reading_kw, self._planned_kw, self.seen_s = reading_kw, planned_kw, now_s
