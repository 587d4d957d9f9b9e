"""What each slot costs a throttled EV, at any power. EVs go down the rows, and slots across."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from valleyfill_core.arrays import Floats
from valleyfill_core.throttle import Throttle


@dataclass(frozen=True, eq=False)
class Tariff:
    """In each slot, drawing x costs  price·x + crowd/2·x² + surcharge·max(0, x − free)."""

    price: Floats
    crowd: Floats
    low_w: Floats
    """The least that it draws, if it draws at all."""
    high_w: Floats
    """The most. 0 where it can't draw."""
    free_w: Floats | None
    surcharge: Floats | None
    throttle: Throttle

    def power_w(self, level: Floats) -> Floats:
        """The best power in each slot where the EV draws, if energy is worth `level`."""
        wish_w = (level - self.price) / self.crowd
        if self.surcharge is not None:
            np.minimum(wish_w, np.maximum(self.unpaid_w, wish_w - self._paid_w), out=wish_w)
        return np.asarray(np.minimum(np.maximum(wish_w, self.low_w), self.high_w))

    def cost(self, mean_w: Floats, drawn_w: Floats) -> Floats:
        cost = mean_w * (self.price + self.crowd / 2 * mean_w)
        if self.surcharge is not None and self.free_w is not None:
            cost += self.surcharge * np.maximum(0, drawn_w - self.free_w)
        return np.asarray(cost)

    @cached_property
    def unpaid_w(self) -> Floats:
        """The highest power that it can draw without a surcharge."""
        if self.free_w is None:
            return self.high_w
        return np.asarray(np.minimum(self.throttle.floor(self.free_w), self.high_w))

    def bends(self) -> Floats:
        """The levels at which each slot comes into use, and at which its power stops rising."""
        least_w = self.throttle.least_w
        levels = [self.cost(least_w, least_w) / least_w, self.price + self.crowd * self.unpaid_w]
        if self.surcharge is not None:
            levels.append(self.price + self.crowd * self.high_w + self.surcharge)
        return np.where(np.tile(self.high_w > 0, len(levels)), np.hstack(levels), np.inf)

    @cached_property
    def _paid_w(self) -> Floats:
        assert self.surcharge is not None
        return self.surcharge / self.crowd
