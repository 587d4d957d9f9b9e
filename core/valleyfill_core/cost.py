"""What the transformer minimises (Remark 2): a convex cost of the total load, slot by slot."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from valleyfill_core.arrays import Floats

FLATNESS_FLOOR = 1e-4
"""The least weight of flatness against cost. It breaks ties between equal prices."""


class Cost(Protocol):
    """A sum over slots of convex functions of the total load, in kW."""

    @property
    def curvature(self) -> float:
        """The paper's β: no second derivative is above this, at any load that can occur."""

    def value(self, total_kw: Floats) -> float:
        """The cost of this load."""

    def gradient(self, total_kw: Floats) -> Floats:
        """The derivative in each slot."""


@dataclass(frozen=True, eq=False)
class Quadratic:
    """Σ (S − target)² + 2 Σ tilt · S. With neither, it is the paper's equation (1)."""

    target_kw: Floats | float = 0.0
    tilt_kw: Floats | float = 0.0
    curvature: float = 2.0

    def value(self, total_kw: Floats) -> float:
        return float(np.sum((total_kw - self.target_kw) ** 2 + 2 * self.tilt_kw * total_kw))

    def gradient(self, total_kw: Floats) -> Floats:
        return 2 * (total_kw - self.target_kw + self.tilt_kw)


def haste_tilt_kw(residual_kw: Floats, ev_mean_kw: float) -> Floats:
    """Time as a load. Each slot is dearer than the one before, even if that has all the energy."""
    slots = len(residual_kw)
    return np.asarray(np.arange(slots) * float(np.ptp(residual_kw) + ev_mean_kw * slots))


def price_tilt_kw(prices: Floats, weight: float, residual_kw: Floats, ev_mean_kw: float) -> Floats:
    """Prices as a load. At weight 0.5, one standard deviation of price is one of load.

    So neither the currency nor a fixed fee matters. `residual_kw` is the base less the target.
    """
    if np.ptp(prices) <= 1e-12 * np.abs(prices).max():
        return np.zeros(len(prices))
    spread_kw = float(np.hypot(residual_kw.std(), ev_mean_kw))
    odds = weight / max(1 - weight, FLATNESS_FLOOR)
    return np.asarray(odds * spread_kw * (prices - prices.mean()) / prices.std())
