"""What its stay allows a throttled EV, if no limit holds it back."""

from dataclasses import dataclass
from typing import Self

from valleyfill_core.grid import Grid
from valleyfill_core.request import Request

CRUMB_WH = 20.0
"""An EV that lacks no more is full."""
LEAST_SHARE = 0.005
"""Less of a slot is of no use."""
TALK_S = 60.0
"""An EV with no time to spare loses what it would have drawn while its plan was agreed."""


@dataclass(slots=True)
class Stay:
    request: Request
    grid: Grid
    from_s: float
    """When it could first draw, once it had asked."""
    deadline_s: float
    had_wh: float = 0.0
    """What it had when it asked."""
    on_clock: bool = True

    @classmethod
    def on_fixed_horizon(cls, request: Request, grid: Grid) -> Self:
        """There, only whole slots of the grid count."""
        from_s = grid.time_s(max(0, grid.ceil(request.plug_in.timestamp())))
        end_s = grid.time_s(min(grid.slots, grid.floor(request.deadline.timestamp())))
        return cls(request, grid, from_s, end_s, on_clock=False)

    @property
    def end(self) -> int:
        """The slot after its last."""
        return self.grid.ceil(self.deadline_s - LEAST_SHARE * self.grid.slot_s)

    @property
    def last_share(self) -> float:
        """How much of its last slot lies before the deadline."""
        return min(1.0, (self.deadline_s - self.grid.time_s(self.end - 1)) / self.grid.slot_s)

    @property
    def wanted_wh(self) -> float:
        return max(0, min(self.request.energy_kwh * 1000, self._fits_wh(self.deadline_s)))

    def is_filled_by(self, taken_wh: float, has_orders: bool) -> bool:
        """Whether that is all that it allows. An EV is not left without orders for a crumb."""
        asked_wh, fits_wh = self.request.energy_kwh * 1000, self._fits_wh(self.deadline_s)
        if not has_orders:
            return taken_wh >= min(asked_wh, fits_wh)
        lost_wh = self.request.power_kw * TALK_S / 3.6 if self.on_clock else 0
        return taken_wh >= min(asked_wh, fits_wh - lost_wh) - CRUMB_WH

    def _fits_wh(self, to_s: float) -> float:
        return self.had_wh + self.request.power_kw * max(0, to_s - self.from_s) / 3.6
