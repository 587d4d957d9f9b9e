"""The transformer's book: the start that it has accepted from each EV, and the load of them all."""

import numpy as np

from valleyfill_core.arrays import Floats, Ints
from valleyfill_core.cost import Cost
from valleyfill_core.shape import Shapes
from valleyfill_core.signal import NO_START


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
