"""The horizon, cut into equal slots. Times here are Unix seconds, so no zone can bend them."""

import math
from dataclasses import dataclass

import numpy as np

from valleyfill_core.arrays import Floats

MAX_SLOTS = 10_000
"""The longest horizon of one negotiation, and so the longest charge."""


@dataclass(frozen=True, slots=True)
class Grid:
    """`slots` slots of `slot_s` seconds each, the first of which begins at `origin_s`."""

    origin_s: int
    slot_s: int
    slots: int

    @property
    def end_s(self) -> int:
        return self.time_s(self.slots)

    @property
    def slot_hours(self) -> float:
        return self.slot_s / 3600

    def time_s(self, slot: int) -> int:
        """When a slot begins. It may lie outside the horizon."""
        return self.origin_s + slot * self.slot_s

    def floor(self, time_s: float) -> int:
        """The slot that holds this time."""
        return math.floor((time_s - self.origin_s) / self.slot_s)

    def ceil(self, time_s: float) -> int:
        """The first slot that begins at or after this time."""
        return math.ceil((time_s - self.origin_s) / self.slot_s)

    def edges_s(self) -> Floats:
        """When each slot begins, and when the last one ends."""
        return self.origin_s + self.slot_s * np.arange(self.slots + 1.0)

    def rolled_to(self, time_s: float) -> "Grid":
        """The same grid, moved by whole slots so that its first slot holds this time."""
        return Grid(self.time_s(self.floor(time_s)), self.slot_s, self.slots)
