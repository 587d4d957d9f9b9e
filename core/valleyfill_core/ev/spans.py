"""Throttled EVs on a grid: a row for each, and a column for each slot from its window's first."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from valleyfill_core.arrays import Bools, Floats, Ints
from valleyfill_core.ragged import Ragged, ranges
from valleyfill_core.throttle import Throttle, stacked


class Span(NamedTuple):
    """One EV. Only `throttle` is known to the transformer."""

    first: int
    end: int
    throttle: Throttle
    starts: int = 1
    """How often it may yet begin to draw."""
    running: bool = False
    """It draws now, and can go on without a start."""
    late: int | None = None
    """From this slot on, it takes only what does not fit before."""
    haste: float = 0.0
    """What each slot of waiting adds to its price, in units of its most power."""
    last_share: float = 1.0
    """How much of its last slot lies before its deadline. The transformer counts all of it."""


class Spans:
    """`first_share` is how much of the grid's first slot is still to come."""

    def __init__(self, spans: Sequence[Span], first_share: float) -> None:
        def column(values: Sequence[float]) -> Floats:
            return np.array(values)[:, None]

        first, end, throttles, starts, running, late, haste, last_share = zip(*spans, strict=True)
        self.first = np.array(first)
        self.throttle = Throttle(*(field[:, None] for field in stacked([*throttles])))
        self.starts, self.running = np.array(starts)[:, None], np.array(running)[:, None]
        slots = column(first) + np.arange((np.array(end) - first).max())
        self.inside: Bools = slots < column(end)
        self.slots: Ints = np.minimum(slots, column(end) - 1).astype(np.int16)
        self.past = np.where(column(first) == 0, 1 - first_share, 0.0)
        """The share of its first slot that is over."""
        self.cut_off = (slots == column(end) - 1) * (1 - column(last_share))
        """The share of each slot that comes too late."""
        self.late: Bools = slots >= column([np.inf if slot is None else slot for slot in late])
        self.haste_w = column(haste) * self.throttle.most_w
        self.first_need = self.throttle.first if self.throttle.first.any() else None

    def own(self, per_slot: Floats) -> Floats:
        """From the grid's slots to each EV's, from one row for all or from a row for each."""
        if per_slot.ndim == 1:
            return per_slot.take(self.slots)
        return np.take_along_axis(per_slot, self.slots, axis=1)

    def unpacked(self, starts: Ints, profiles: Ragged) -> Floats:
        """Without what lies outside the windows."""
        power_w, rows = (
            np.zeros_like(self.inside, float),
            np.arange(len(starts)).repeat(profiles.lengths),
        )
        columns = ranges(starts - self.first, profiles.lengths)
        within = (columns >= 0) & (columns < power_w.shape[1])
        power_w[rows[within], columns[within]] = profiles.flat_w[within]
        return np.asarray(power_w * self.inside)

    def packed(self, power_w: Floats, wanted: Bools) -> tuple[Ints, Ragged]:
        """Starts, and the profiles that are wanted. One that draws nothing is a single zero."""
        on, (count, width) = power_w > 0, power_w.shape
        begins = on.argmax(axis=1)
        lengths = np.where(on.any(axis=1), width - on[:, ::-1].argmax(axis=1) - begins, 1) * wanted
        flat_w = power_w.ravel()[ranges(np.arange(count) * width + begins, lengths)]
        return self.first + begins, Ragged(lengths, flat_w)
