"""One part of a forecast through time: each new series is laid over those before it.

Until a series begins, and after it has ended, what lies under it stands.
"""

import hashlib
import math
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from functools import lru_cache

import numpy as np

from valleyfill_core.arrays import Bools, Floats
from valleyfill_core.grid import Grid
from valleyfill_core.series import Daily, Series


@dataclass(frozen=True)
class Source:
    """The file or flag that a series comes from."""

    name: str = "the given forecast"
    zone: tzinfo = UTC
    ends_line: bool = True
    """Whether the file's last line is closed. A file that was cut off seldom has that."""


@dataclass(frozen=True, eq=False)
class Layer:
    series: Series | Daily
    source: Source | None
    """None for an operator's."""
    from_s: float = -math.inf
    until_s: float = math.inf


@dataclass(frozen=True, eq=False)
class Layers:
    """From the bottom up. `digest` is that of the newest series from a file or flag."""

    layers: tuple[Layer, ...] = ()
    digest: str = ""

    @property
    def given(self) -> Layer | None:
        """The newest from a file or flag."""
        return next((layer for layer in reversed(self.layers) if layer.source), None)

    def at(self, time_s: float) -> Layer | None:
        """The one in force."""
        covering = (each for each in reversed(self.layers) if each.from_s <= time_s < each.until_s)
        return next(covering, None)

    def with_given(self, series: Series | Daily, source: Source, now_s: float) -> "Layers":
        """A changed file or flag replaces all but an operator's series that has an end."""
        layer, digest, given = Layer(series, source), _digest(series), self.given
        if digest == self.digest:
            if given is None:
                return replace(self, layers=(layer, *self.layers))
            layer = replace(layer, from_s=given.from_s)
            return replace(self, layers=tuple(layer if e is given else e for e in self.layers))
        if self.layers and isinstance(series, Series) and series.edges_s[0] > now_s:
            layer = replace(layer, from_s=float(series.edges_s[0]))
        ending = [each for each in self.layers if each.until_s < math.inf]
        endless = [each for each in self.layers if each not in ending]
        return Layers((*endless, layer, *ending), digest)._pruned(now_s)

    def with_order(self, layer: Layer, now_s: float) -> "Layers":
        return replace(self, layers=(*self.layers, layer))._pruned(now_s)

    def on(self, grid: Grid, zone: tzinfo, is_limit: bool) -> tuple[Floats, Bools]:
        """The value in each slot, and where a last day stands in for it.

        A limit that holds in part of a slot holds for the slot. Where none holds, it is infinite.
        """
        edges_s, bottom = grid.edges_s(), self.layers[0]
        values, guessed = _filled(bottom, grid, zone, is_limit)
        if is_limit and not bottom.source:
            values, guessed = np.full(grid.slots, np.inf), np.zeros(grid.slots, dtype=bool)
        for layer in self.layers[bool(bottom.source) :]:
            own, own_guessed = _filled(layer, grid, zone, is_limit)
            shares = np.diff(edges_s.clip(layer.from_s, layer.until_s)) / grid.slot_s
            blend = np.minimum(values, own) if is_limit else values + shares * (own - values)
            values = np.select([shares == 0, shares == 1], [values, own], blend)
            guessed = np.select([shares == 0, shares == 1], [guessed, own_guessed], False)
        return values, guessed

    def _pruned(self, now_s: float) -> "Layers":
        """Without those that will never show again. The newest given stays, as the last good."""
        given, kept = self.given, list[Layer]()
        for layer in reversed(self.layers):
            shown_s = max(now_s, layer.from_s)
            for above in sorted(kept, key=lambda each: each.from_s):
                shown_s = max(shown_s, above.until_s) if above.from_s <= shown_s else shown_s
            if layer is given or shown_s < layer.until_s:
                kept.append(layer)
        return replace(self, layers=tuple(reversed(kept)))


def _filled(layer: Layer, grid: Grid, zone: tzinfo, is_limit: bool) -> tuple[Floats, Bools]:
    series = layer.series
    if isinstance(series, Daily):
        return series.on(grid), np.zeros(grid.slots, dtype=bool)
    if layer.source is None:  # An operator's series may begin and end in mid-slot.
        edges_s = series.edges_s.copy()
        edges_s[0] = grid.time_s(grid.floor(edges_s[0]))
        if layer.until_s <= edges_s[-1]:
            edges_s[-1] = grid.time_s(grid.ceil(edges_s[-1]))
        whole = Series(edges_s, series.values)
        values = whole.least_on(grid) if is_limit else whole.on(grid)
    else:
        values = series.on(grid)
    guessed = np.isnan(values)
    if guessed.any():
        values = np.where(guessed, _last_day(series, zone).on(grid), values)
    return values, guessed


_last_day = lru_cache(maxsize=16)(Series.last_day)


def _digest(series: Series | Daily) -> str:
    return hashlib.sha256(np.r_[series.edges_s, series.values].astype("<f8")).hexdigest()[:16]
