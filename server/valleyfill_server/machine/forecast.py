"""What the transformer expects of the hours ahead, and what that comes to on a slot grid."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from functools import cached_property
from typing import Literal, get_args

import numpy as np

from valleyfill_core.arrays import Floats
from valleyfill_core.cost import Cost, Quadratic, price_tilt_kw
from valleyfill_core.grid import Grid
from valleyfill_core.series import Daily, Series

Part = Literal["base", "limit", "target", "prices"]
PARTS: tuple[Part, ...] = get_args(Part)
MAX_VALUE = 1e12


@dataclass(frozen=True, eq=False)
class Outlook:
    """A forecast on a grid."""

    grid: Grid
    base_kw: Floats
    limit_kw: Floats | None = None
    target_kw: Floats | None = None
    prices: Floats | None = None
    guessed: tuple[Part, ...] = ()
    """The parts that do not cover the grid, and whose last day stands in."""

    def room_w(self) -> Floats | None:
        """The whole watts between the base load and the limit. Negative where there are none."""
        if self.limit_kw is None:
            return None
        return np.floor((self.limit_kw - self.base_kw) * 1000 + 1e-4)


@dataclass(frozen=True, eq=False)
class Forecast:
    """Series in kW, or prices in any currency. Raises `ValueError` for one that can't be used."""

    parts: Mapping[Part, Series | Daily]
    price_weight: float = 0.5
    zone: tzinfo = UTC
    """Whose clocks a repeated day follows."""
    custom_cost: Cost | None = None

    def __post_init__(self) -> None:
        for part, series in self.parts.items():
            known = series.values[~np.isnan(series.values)]
            if not len(known):
                raise ValueError(f"the {part} forecast has no values")
            if np.abs(known).max() > MAX_VALUE:
                raise ValueError(f"the {part} forecast has a value beyond {MAX_VALUE:g}")
            if part == "limit" and known.min() < 0:
                raise ValueError("the limit is negative")

    def updated(self, parts: Mapping[Part, Series | Daily]) -> "Forecast":
        return replace(self, parts={**self.parts, **parts})

    def digest(self, part: Part) -> str:
        """Changes whenever that part does."""
        if (series := self.parts.get(part)) is None:
            return ""
        return hashlib.sha256(np.r_[series.edges_s, series.values].astype("<f8")).hexdigest()[:16]

    def on(self, grid: Grid) -> Outlook:
        values = {part: series.on(grid) for part, series in self.parts.items()}
        guessed = tuple(part for part in PARTS if part in values and np.isnan(values[part]).any())
        for part in guessed:
            stand_in = self._last_days[part].on(grid)
            values[part] = np.where(np.isnan(values[part]), stand_in, values[part])
        limit, target, prices = values.get("limit"), values.get("target"), values.get("prices")
        return Outlook(grid, values["base"], limit, target, prices, guessed)

    def cost(self, outlook: Outlook, ev_mean_kw: float) -> Cost:
        """The objective, for EVs whose energy comes to this mean load over the horizon."""
        if self.custom_cost:
            return self.custom_cost
        target_kw = 0.0 if outlook.target_kw is None else outlook.target_kw
        if outlook.prices is None:
            return Quadratic(target_kw)
        residual_kw = outlook.base_kw - target_kw
        tilt_kw = price_tilt_kw(outlook.prices, self.price_weight, residual_kw, ev_mean_kw)
        return Quadratic(target_kw, tilt_kw)

    def is_flattening(self) -> bool:
        """Whether the objective is a sum of squared loads, of which a share means something."""
        priced = "prices" in self.parts and self.price_weight > 0
        return not (priced or self.custom_cost or "target" in self.parts)

    @cached_property
    def _last_days(self) -> dict[Part, Daily]:
        return {
            part: series.last_day(self.zone)
            for part, series in self.parts.items()
            if isinstance(series, Series)
        }
