"""A forecast in which some charges are already settled, so that others are planned beside them.

They can't simply join the base load: on a network each has its place, and one between two lines
is out of phase with both.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from valleyfill_core.arrays import Floats
from valleyfill_core.grid import Grid
from valleyfill_core.series import Series
from valleyfill_core.transformer.ratings import Ratings
from valleyfill_core.wiring import Place
from valleyfill_server.machine.forecast import Forecast, Outlook


def beside(forecast: Forecast, settled_kw: Mapping[Place, Series]) -> Forecast:
    return _Forecast(**_fields(forecast), settled_kw=settled_kw) if settled_kw else forecast


@dataclass(frozen=True, eq=False, kw_only=True)
class _Outlook(Outlook):
    """Its base load includes the settled charges, for the objective."""

    bare: Outlook
    settled_w: Mapping[Place, Floats]

    def ratings(self, in_use: Collection[str] = ()) -> Ratings:
        ratings = self.bare.ratings({*in_use, *(place.phases for place in self.settled_w)})
        if ratings.rows:
            ratings.room_w = ratings.room_w - ratings.taken_w(self.settled_w)
        return ratings


@dataclass(frozen=True, eq=False)
class _Forecast(Forecast):
    settled_kw: Mapping[Place, Series] = field(default_factory=dict)

    def on(self, grid: Grid) -> Outlook:
        bare = super().on(grid)
        loads_kw = {place: load.on(grid) for place, load in self.settled_kw.items()}
        settled_w = {place: np.ceil(load_kw * 1000 - 1e-3) for place, load_kw in loads_kw.items()}
        loaded = replace(bare, base_kw=bare.base_kw + sum(loads_kw.values()))
        return _Outlook(**_fields(loaded), bare=bare, settled_w=settled_w)


def _fields(value: Forecast | Outlook) -> dict[str, Any]:
    return {each.name: getattr(value, each.name) for each in fields(value)}
