"""What both sides know of a throttled EV: the powers that it can draw, and what energy is worth.

Energy here is in watt-slots. Each field is one EV's number, or an array with an entry for each EV.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from valleyfill_core.arrays import Floats, Ints

Numbers = Any
Terms = tuple[int, float, float, float, float, float]
"""What it declares: its least power, its step, the Wh that it wants and lacks, its priority,
and the Wh that it wants first."""
_CRUMB = 1e-3
"""Of an EV's energy. It keeps the loss of one that gets nothing finite."""


class Throttle(NamedTuple):
    least_w: Numbers
    most_w: Numbers
    step_w: Numbers
    """At least 1, and not always whole."""
    need: Numbers
    """The energy that it has yet to get."""
    had: Numbers
    priority: Numbers
    first: Numbers = 0.0
    """The part of its need that it wants as soon as can be."""

    def take(self, rows: Ints | int) -> "Throttle":
        return Throttle(*(field[rows] for field in self))

    def ceil(self, power_w: Numbers) -> Numbers:
        """The lowest power that it can draw and that is no less, or its most."""
        stepped_w = np.rint(np.ceil((power_w - 0.5) / self.step_w) * self.step_w)
        return np.minimum(np.maximum(stepped_w, self.least_w), self.most_w) * (power_w > 0)

    def floor(self, power_w: Numbers) -> Numbers:
        """The highest power that it can draw and that is no more. That may be 0."""
        stepped_w = np.rint(np.floor((np.floor(power_w) + 0.499) / self.step_w) * self.step_w)
        return np.where(
            power_w >= self.most_w, self.most_w, stepped_w * (stepped_w >= self.least_w)
        )

    def loss(self, energy: Numbers) -> Numbers:
        """V: what it loses by getting only this much, if a watt-slot is worth 1.

        The last watt-slot that it gets is worth its priority over the square of its share. So where
        energy is scarce, EVs of one priority end with equal shares, and none with nothing.
        """
        total = self.had + self.need + 1
        missing = np.maximum(0, self.need - energy)
        return self.priority * total * missing / (total * (1 + _CRUMB) - missing)

    def demand(self, price: Floats) -> Floats:
        """The energy that it wants at this price: where the slope of its loss is the price."""
        share = np.sqrt(self.priority / np.maximum(price, self.priority))
        return np.asarray(np.maximum(0, self.need - (1 - share) * (self.had + self.need)))


def least_w(wanted_w: float, most_w: int, step_w: float) -> int:
    """The lowest power that is one of its steps and no less than it wants, or else its most."""
    return min(most_w, round(-((0.5 - max(1, wanted_w)) // step_w) * step_w))


def declared(
    most_w: int, terms: Terms, profile_w: Sequence[int], slots_over: float, slot_s: int
) -> Throttle:
    """An EV as both sides reckon it, when so many slots of its profile are over."""
    least, step_w, wanted_wh, lacking_wh, priority, first_wh = terms
    whole, part = divmod(max(0.0, slots_over), 1)
    rest_w = profile_w[int(whole) :]
    need = max(0.0, lacking_wh * 3600 / slot_s + (sum(rest_w) - part * rest_w[0] if rest_w else 0))
    had = max(0.0, wanted_wh * 3600 / slot_s - need)
    first = min(need, max(0.0, first_wh * 3600 / slot_s - had))
    return Throttle(least, most_w, step_w, need, had, priority, first)


def last_w(mean_w: int, most_w: int, terms: Terms) -> int:
    """What `Throttle.ceil` gives, without numpy: the power in the last slot of a profile."""
    return max(terms[0], least_w(mean_w, most_w, terms[1])) if mean_w else 0


def stacked(throttles: list[Throttle]) -> Throttle:
    return Throttle(*np.array(throttles, dtype=float).reshape(-1, len(Throttle._fields)).T)
