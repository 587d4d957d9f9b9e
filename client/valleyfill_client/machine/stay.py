"""What its stay allows a throttled EV, if no limit holds it back."""

from dataclasses import dataclass
from typing import Self

from valleyfill_core.grid import Grid
from valleyfill_core.request import Request

CRUMB_WH = 20.0
"""An EV that lacks no more is full."""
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
        """The slot after its last. A part of one is used only if the whole ones do not do."""
        grid, deadline_s = self.grid, self.deadline_s
        return grid.ceil(deadline_s) if self._is_tight() else grid.floor(deadline_s)

    @property
    def wanted_wh(self) -> float:
        """The transformer counts whole slots, so a part of one that is needed counts as whole."""
        asked_wh, grid, deadline_s = self.request.energy_kwh * 1000, self.grid, self.deadline_s
        edge_s = grid.time_s(grid.floor(deadline_s))
        if asked_wh <= (whole_wh := self._fits_wh(edge_s)):
            return asked_wh
        if (part_wh := min(asked_wh, self._fits_wh(deadline_s)) - whole_wh) <= 0:
            return max(0, whole_wh)
        from_s, end_s = max(edge_s, self.from_s), grid.time_s(grid.ceil(deadline_s))
        return max(0, whole_wh + part_wh * (end_s - from_s) / (deadline_s - from_s))

    def is_filled_by(self, taken_wh: float, has_orders: bool) -> bool:
        """Whether that is all that it allows. An EV is not left without orders for a crumb."""
        asked_wh, fits_wh = self.request.energy_kwh * 1000, self._fits_wh(self.deadline_s)
        if not has_orders:
            return taken_wh >= min(asked_wh, fits_wh)
        lost_wh = self.request.power_kw * TALK_S / 3.6 if self.on_clock else 0
        return taken_wh >= min(asked_wh, fits_wh - lost_wh) - CRUMB_WH

    def _is_tight(self) -> bool:
        edge_s = self.grid.time_s(self.grid.floor(self.deadline_s))
        return self._fits_wh(edge_s) < self.request.energy_kwh * 1000

    def _fits_wh(self, to_s: float) -> float:
        return self.had_wh + self.request.power_kw * max(0, to_s - self.from_s) / 3.6
