"""What the transformer expects of the hours ahead, and what that comes to on a slot grid."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, tzinfo
from typing import Literal, get_args

import numpy as np

from valleyfill_core.arrays import Floats
from valleyfill_core.cost import Cost, Quadratic, haste_tilt_kw, price_tilt_kw
from valleyfill_core.grid import Grid
from valleyfill_core.series import Daily, Series
from valleyfill_core.transformer.network import Network
from valleyfill_core.transformer.ratings import Ratings
from valleyfill_server.machine.layers import Layer, Layers, Source

Part = Literal["base", "limit", "target", "prices"]
PARTS: tuple[Part, ...] = get_args(Part)
Goal = Literal["flat", "soon"]
GOALS: tuple[Goal, ...] = get_args(Goal)
MAX_VALUE = 1e12


@dataclass(frozen=True, eq=False)
class Outlook:
    """A forecast on a grid."""

    grid: Grid
    base_kw: Floats
    limit_kw: Floats | None = None
    """Infinite in the slots that an operator's limit leaves free."""
    target_kw: Floats | None = None
    prices: Floats | None = None
    guessed: tuple[Part, ...] = ()
    """The parts that do not cover the grid, and whose last day stands in."""
    network: Network | None = None
    own_kw: Mapping[str, Floats] = field(default_factory=dict)
    """The base load by the circuit that it hangs on. Slots down, and the three lines across."""
    wary: "Outlook | None" = None
    """With the base load that the limits are planned with, where a meter calls for a margin."""
    most_ev_kw: float | None = None
    """For all EVs together, while a meter is stale."""

    def room_w(self) -> Floats | None:
        """The whole watts between the base load and the limit. Negative where there are none."""
        if self.limit_kw is None:
            return None
        return np.floor((np.minimum(self.limit_kw, MAX_VALUE) - self.base_kw) * 1000 + 1e-4)

    def ratings(self, in_use: Collection[str] = ()) -> Ratings:
        """`in_use` has the phases from which EVs draw."""
        wary = self.wary or self
        room_w = wary.room_w()
        if self.most_ev_kw is not None:
            most_w = np.full(self.grid.slots, np.floor(self.most_ev_kw * 1000 + 1e-4))
            room_w = most_w if room_w is None else np.minimum(room_w, most_w)
        return Ratings(room_w, self.network, wary.own_kw, in_use)


@dataclass(frozen=True, eq=False)
class Forecast:
    """Series in kW, or prices in any currency. Raises `ValueError` for one that can't be used."""

    parts: Mapping[Part, Series | Daily]
    price_weight: float = 0.5
    zone: tzinfo = UTC
    """Whose clocks a repeated day follows."""
    custom_cost: Cost | None = None
    sources: Mapping[Part, Source] = field(default_factory=dict)
    layers: Mapping[Part, Layers] = field(default_factory=dict)
    """On a live transformer: each part with what it replaced, and with an operator's series."""
    goal: Goal = "flat"
    network: Network | None = None

    def __post_init__(self) -> None:
        for part, series in self.parts.items():
            check(part, series)

    def updated(self, parts: Mapping[Part, Series | Daily]) -> "Forecast":
        return replace(self, parts={**self.parts, **parts})

    def resumed(self, stored: Mapping[Part, Layers | None], now_s: float) -> "Forecast":
        """On top of what an earlier transformer stored. A part no longer given is dropped."""
        kept = {
            part: layers
            for part, layers in stored.items()
            if layers and (part in self.parts or not layers.digest)
        }
        forecast = replace(self, layers=kept)
        for part, series in self.parts.items():
            forecast = forecast.with_given(part, series, self.sources.get(part, Source()), now_s)
        return forecast

    def with_given(
        self, part: Part, series: Series | Daily, source: Source, now_s: float
    ) -> "Forecast":
        layers = self.layers.get(part, Layers()).with_given(series, source, now_s)
        return replace(self.updated({part: series}), layers={**self.layers, part: layers})

    def with_order(self, part: Part, layer: Layer, now_s: float) -> "Forecast":
        check(part, layer.series)
        layers = self.layers.get(part, Layers()).with_order(layer, now_s)
        return replace(self, layers={**self.layers, part: layers})

    def on(self, grid: Grid) -> Outlook:
        plain = {part: Layers((Layer(series, Source()),)) for part, series in self.parts.items()}
        values, guessed = dict[Part, Floats](), list[Part]()
        for part, layers in {**plain, **self.layers}.items():
            on_grid, stood_in = layers.on(grid, self.zone, part == "limit")
            if not np.isinf(on_grid).all():
                values[part] = on_grid
            if stood_in.any():
                guessed.append(part)
        limit, target, prices = values.get("limit"), values.get("target"), values.get("prices")
        base_kw, own_kw = values["base"], dict[str, Floats]()
        if network := self.network:
            for name, loads in network.loads.items():
                lines = [
                    Layers((Layer(load, Source()),)).on(grid, self.zone, False) for load in loads
                ]
                own_kw[name] = np.array([kw for kw, _ in lines]).T * np.ones(3) * (len(lines) / 3)
                if name != network.root and any(stood_in.any() for _, stood_in in lines):
                    guessed.append("base")
            spread_kw = own_kw.pop(network.root, np.zeros((grid.slots, 3)))
            spread_kw += (base_kw - spread_kw.sum(axis=1))[:, None] / 3
            base_kw = base_kw + sum(load_kw.sum(axis=1) for load_kw in own_kw.values())
            own_kw[network.root] = spread_kw
        parts = tuple(part for part in PARTS if part in guessed)
        return Outlook(grid, base_kw, limit, target, prices, parts, network, own_kw)

    def cost(self, outlook: Outlook, ev_mean_kw: float) -> Cost:
        """The objective, for EVs whose energy comes to this mean load over the horizon."""
        if self.custom_cost:
            return self.custom_cost
        target_kw = 0.0 if outlook.target_kw is None else outlook.target_kw
        residual_kw = outlook.base_kw - target_kw
        if self.goal == "soon":
            return Quadratic(target_kw, haste_tilt_kw(residual_kw, ev_mean_kw))
        if outlook.prices is None:
            return Quadratic(target_kw)
        tilt_kw = price_tilt_kw(outlook.prices, self.price_weight, residual_kw, ev_mean_kw)
        return Quadratic(target_kw, tilt_kw)

    def is_flattening(self) -> bool:
        """Whether the objective is a sum of squared loads, of which a share means something."""
        parts = {*self.parts, *self.layers}
        priced = "prices" in parts and self.price_weight > 0
        return not (priced or self.custom_cost or "target" in parts or self.goal == "soon")


def check(part: Part, series: Series | Daily) -> None:
    known = series.values[~np.isnan(series.values)]
    if not len(known):
        raise ValueError(f"the {part} forecast has no values")
    if np.abs(known).max() > MAX_VALUE:
        raise ValueError(f"the {part} forecast has a value beyond {MAX_VALUE:g}")
    if part == "limit" and known.min() < 0:
        raise ValueError("the limit is negative")
