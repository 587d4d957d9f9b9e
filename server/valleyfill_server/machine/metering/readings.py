"""Which of a meter's readings are believed."""

import math

import numpy as np

from valleyfill_core.arrays import Floats

UNCHALLENGED_S = 6.0
"""A jump counts once the next reading agrees, or once none has come for this long."""
WILD, WILD_KW = 10, 50.0
"""One to so many times the highest so far, and so much more, always waits for the next."""


class Readings:
    def __init__(self) -> None:
        self.believed_kw: Floats | None = None
        self.raw_kw: Floats | None = None
        self.read_s = -math.inf
        self.due_s = math.inf
        """When the newest is believed, unless another comes."""
        self._highest_kw = 0.0

    def add(self, reading_kw: Floats, now_s: float) -> Floats:
        """Gives what is believed now: the middle of that, and of the two newest readings."""
        believed_kw, raw_kw = self.believed_kw, self.raw_kw
        if believed_kw is None or raw_kw is None or believed_kw.shape != reading_kw.shape:
            believed_kw = raw_kw = reading_kw
        self.believed_kw = believed_kw = np.median([believed_kw, raw_kw, reading_kw], axis=0)
        self.raw_kw, self.read_s = reading_kw, now_s
        self._highest_kw = max(self._highest_kw, np.abs(believed_kw).max())
        is_wild = np.abs(reading_kw).max() > WILD * self._highest_kw + WILD_KW
        is_open = not is_wild and not np.array_equal(believed_kw, reading_kw)
        self.due_s = now_s + UNCHALLENGED_S if is_open else math.inf
        return believed_kw

    def settle(self) -> Floats:
        assert self.raw_kw is not None
        self.believed_kw, self.due_s = self.raw_kw, math.inf
        return self.raw_kw
