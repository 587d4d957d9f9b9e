"""What the cars draw of a reading. Their plans say what they should, and they may be slow to.

If a car were taken at its plan, one that is slow to come down would look like more base load, and
be cut again. One that takes less would look like free room, and be offered more. So a change of
plan counts only as far as the reading has moved with it.
"""

from collections import deque

import numpy as np

from valleyfill_core.arrays import Floats

FOLLOW_S = 60.0
"""What a car draws above its plan for longer counts as base load."""
REST, STILL = 0.25, 0.02
"""So does this share of a cut at once, if the reading has come down the rest and stands still."""
PROMPT_S = 5.0
"""IEC 61851-1 gives a car so long to follow. What it has not taken by then, it may never take."""
SURPLUS_KW, SURPLUS = 0.5, 0.2
"""A rise that is so much more than the cars have left untaken is all put down to the homes."""
HALF_LIFE_S = 900.0
"""Of what it seems not to take. The homes may only have fallen as the car rose."""


class Uptake:
    def __init__(self, reading_kw: Floats, planned_kw: Floats, now_s: float) -> None:
        self.drawn_kw = self._planned_kw = planned_kw
        self._base_kw = self._then_base_kw = reading_kw - planned_kw
        self._earlier: deque[tuple[float, Floats]] = deque()
        """What the plans had within `FOLLOW_S`, each with the time at which that ended."""
        self._seen_s = now_s

    def follow(self, reading_kw: Floats, planned_kw: Floats, held_kw: Floats, now_s: float) -> None:
        """`held_kw` is the highest base load of late."""
        if not np.array_equal(planned_kw, self._planned_kw):
            self._earlier.append((now_s, self._planned_kw))
            # A car that is full, or unplugged, has come down before its plan does.
            self._then_base_kw = np.where(planned_kw < self._planned_kw, held_kw, self._base_kw)
        while self._earlier and now_s >= self._earlier[0][0] + FOLLOW_S:
            self._earlier.popleft()
        ends_kw = self.drawn_kw, planned_kw
        moved_kw, due_kw = reading_kw - self._then_base_kw, planned_kw - self.drawn_kw
        drawn_kw = moved_kw.clip(np.minimum(*ends_kw), np.maximum(*ends_kw))
        just_now_kw = (kw for ended_s, kw in self._earlier if now_s < ended_s + PROMPT_S)
        takes_less = self.drawn_kw < np.min([planned_kw, *just_now_kw], axis=0)
        is_more = moved_kw > planned_kw + np.maximum(SURPLUS_KW, SURPLUS * due_kw)
        drawn_kw = np.where(takes_less & is_more, self.drawn_kw, drawn_kw)
        most_kw = np.max([planned_kw, *(kw for _, kw in self._earlier)], axis=0)
        cut_kw = most_kw - planned_kw
        is_down = (self.drawn_kw <= planned_kw + REST * cut_kw) & (planned_kw == self._planned_kw)
        is_down &= self.drawn_kw - drawn_kw <= STILL * cut_kw
        drawn_kw = np.minimum(drawn_kw, np.where(is_down, planned_kw, most_kw))
        forgiven = 1 - 0.5 ** ((now_s - self._seen_s) / HALF_LIFE_S)
        self.drawn_kw = drawn_kw + forgiven * np.maximum(0, planned_kw - drawn_kw)
        self._base_kw, self._planned_kw = reading_kw - self.drawn_kw, planned_kw
        self._seen_s = now_s
