"""The transformer's book: the start that it has accepted from each EV, and the load of them all."""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from valleyfill_core.arrays import Floats, Ints
from valleyfill_core.cost import Cost
from valleyfill_core.shape import Shape
from valleyfill_core.signal import NO_START


class Shapes:
    """Many shapes, end to end in one array. Watts are whole, so every sum of them is exact."""

    def __init__(self, shapes: Sequence[Shape]) -> None:
        self.lengths = np.array([len(shape) for shape in shapes], dtype=np.int64)
        self.peaks_w = np.array([shape.peak_w for shape in shapes], dtype=float)
        self.begins = np.cumsum(self.lengths) - self.lengths
        self.flat_w = np.fromiter(chain.from_iterable(s.mean_w for s in shapes), dtype=float)

    def __len__(self) -> int:
        return len(self.lengths)

    def load_w(self, starts: Ints, slots: int) -> Floats:
        """The mean load in each slot. A negative start is none; what overruns the end is cut."""
        shifts = np.where(starts < 0, slots, starts) - self.begins
        at = np.repeat(shifts, self.lengths) + np.arange(len(self.flat_w))
        return np.bincount(at, self.flat_w, slots)[:slots].astype(float)

    def drawn_w(self, starts: Ints, slots: int) -> Floats:
        """The load as the limit counts it."""
        placed = starts >= 0
        begins, peaks_w = starts[placed], self.peaks_w[placed]
        rises = np.bincount(begins, peaks_w, slots)[:slots]
        falls = np.bincount(begins + self.lengths[placed], peaks_w, slots)[:slots]
        return np.cumsum(rises - falls, dtype=float)


class Book:
    """The state of one negotiation.

    `base_w` is all load that can't move. `room_w` is what the limit leaves of itself for the EVs,
    never below zero, or None without a limit.
    """

    def __init__(
        self,
        shapes: Shapes,
        base_w: Floats,
        cost: Cost,
        room_w: Floats | None = None,
        starts: Ints | None = None,
    ) -> None:
        self.shapes, self.base_w, self.cost, self.room_w = shapes, base_w, cost, room_w
        self.slots = len(base_w)
        self.accept(np.full(len(shapes), NO_START) if starts is None else starts)

    def accept(self, starts: Ints) -> None:
        self.starts = starts
        self.total_w = self.base_w + self.shapes.load_w(starts, self.slots)

    def objective(self) -> float:
        return self.cost.value(self.total_w / 1000)

    def signal_w(self) -> Floats:
        """Gradient over curvature, in whole watts: the total load itself when flattening."""
        exact_w = self.cost.gradient(self.total_w / 1000) / self.cost.curvature * 1000
        if not np.isfinite(exact_w).all():
            raise ValueError("the cost's gradient is not finite")
        return np.floor(exact_w + 0.4999)  # Half watts are common, and must round one way always.

    def headroom_w(self) -> Floats | None:
        if self.room_w is None:
            return None
        return self.room_w - self.shapes.drawn_w(self.starts, self.slots)
