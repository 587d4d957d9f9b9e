"""Limits as rows of weights. In each slot, each row bounds  Σ weight · power  over the places.

One limit on the total is one row and one place, with a weight of 1.
"""

from dataclasses import dataclass

import numpy as np

from valleyfill_core.arrays import Floats

UNBOUNDED_W = 1e15


@dataclass(frozen=True, eq=False)
class Limits:
    room_w: Floats
    """Slots down, and rows across: what the base load leaves. Negative where it leaves nothing."""
    weights: Floats
    """Places down, and rows across. None is negative, so drawing less never breaks a limit."""

    @staticmethod
    def total(room_w: Floats) -> "Limits":
        return Limits(room_w[:, None], np.ones((1, 1)))

    def taken_w(self, drawn_w: Floats) -> Floats:
        """What the load of each place, slot by slot, takes of each row."""
        return drawn_w.T @ self.weights

    def free_w(self, headroom_w: Floats, place: int) -> Floats:
        return free_w(headroom_w, self.weights[place])

    def free_at_each_w(self, headroom_w: Floats) -> Floats:
        """Places down, and slots across."""
        return np.array([free_w(headroom_w, weights) for weights in self.weights])


def free_w(headroom_w: Floats, weights: Floats) -> Floats:
    """The whole watts that this headroom of the rows leaves at a place with these weights."""
    if len(weights) == 1 and weights[0] == 1:
        return np.floor(headroom_w[:, 0])
    rows = weights > 0
    least_w = (headroom_w[:, rows] / weights[rows]).min(axis=1, initial=UNBOUNDED_W)
    return np.asarray(np.floor(least_w))
