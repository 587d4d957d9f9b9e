"""From a site's ratings to rows of weights, which is all that a negotiation knows of limits.

A rating in kW is one row. One in amperes bounds a phasor's length, which is a circle. The EVs can
reach only an arc of that, and chords of the arc stand in for it. Where they all draw in phase with
the base load, the arc is a point, and one row is exact.

No weight is negative. A car that would relieve a line is not counted on, for it may stop.
"""

import math
from collections.abc import Collection, Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from valleyfill_core.arrays import Floats
from valleyfill_core.limits import Limits
from valleyfill_core.transformer.network import ANGLES, GAUGES, MIXES, SHARES, Network, Phasors
from valleyfill_core.wiring import PHASES, Place

CHORD = math.radians(12)
"""The widest that one is. Its middle gives away 0.55% of the rating."""
GRAIN = 2.0**-20
"""Weights are multiples of this, so that sums of whole watts stay exact."""


class Row(NamedTuple):
    circuit: str | None
    """None for the limit on the total, which bounds every place."""
    gauge: str
    """One of `GAUGES`, or empty for a rating in kW."""
    weights: Floats
    """For each of `PHASES`."""
    room_w: Floats
    """Negative where the base load alone is over the rating."""


class Ratings:
    """The rows hold for every place, and are tight for the phases that are `in_use`."""

    def __init__(
        self,
        total_room_w: Floats | None,
        network: Network | None = None,
        own_kw: Mapping[str, Floats] | None = None,
        in_use: Collection[str] = (),
    ) -> None:
        self.network, ones = network, np.ones(len(PHASES))
        self.rows = [] if total_room_w is None else [Row(None, "", ones, total_room_w)]
        if network and own_kw:
            used = tuple(sorted(map(PHASES.index, in_use)))
            for name, load_kw in network.carried_kw(own_kw).items():
                self.rows += _known_rows(network, name, load_kw.tobytes(), used)
        self.room_w = np.array([row.room_w for row in self.rows]).T
        """Slots down, and rows across."""
        self._weights: dict[Place, Floats] = {}

    def weights(self, place: Place) -> Floats:
        """On each row. Not to be changed."""
        if place not in self._weights:
            feeders = {None, *(self.network.feeders(place.circuit) if self.network else ())}
            column = PHASES.index(place.phases)
            weights = [row.weights[column] * (row.circuit in feeders) for row in self.rows]
            self._weights[place] = np.array(weights)
        return self._weights[place]

    def taken_w(self, drawn_w: Mapping[Place, Floats]) -> Floats | float:
        if not drawn_w:
            return 0.0
        weights = np.array([self.weights(place) for place in drawn_w])
        return np.asarray(np.array([*drawn_w.values()]).T @ weights)

    def limits(self, headroom_w: Floats, most_w: Mapping[Place, float]) -> Limits | None:
        """For EVs at these places, who together can draw so much at each.

        Rows that they could never fill are left out, unless there is only one. So are those that
        another row implies.
        """
        weights = np.array([self.weights(place) for place in most_w] or [0 * headroom_w[0]])
        room_w, rows = np.maximum(0, headroom_w), [0]
        if len(self.rows) > 1:
            needed_w = np.array([*most_w.values()] or [0]) @ weights
            rows = np.flatnonzero(needed_w > room_w.min(axis=0)).tolist() or rows
            rows = [rows[each] for each in _unimplied(room_w[:, rows], weights[:, rows])]
        return Limits(room_w[:, rows], weights[:, rows])


def _unimplied(room_w: Floats, weights: Floats) -> list[int]:
    """One row implies another if some multiple of it has no lower weights, and no more room."""
    multiples = (weights[:, None, :] / np.maximum(weights[:, :, None], GRAIN**3)).max(axis=0)
    implies = multiples * np.maximum(room_w.max(axis=0), 1)[:, None] <= room_w.min(axis=0)
    kept = np.ones(len(implies), dtype=bool)
    for row in range(len(kept)):
        kept[row] = False
        kept[row] = not implies[kept, row].any()
    return [int(row) for row in np.flatnonzero(kept)]


@lru_cache(maxsize=64)
def _known_rows(network: Network, name: str, base_kw: bytes, used: tuple[int, ...]) -> list[Row]:
    """Many circuits carry the same base load, or none, however the horizon rolls."""
    return list(_rows(network, name, np.frombuffer(base_kw).reshape(-1, 3) * 1000, used))


def _rows(network: Network, name: str, base_w: Floats, used: tuple[int, ...]) -> Iterator[Row]:
    circuit = network.circuits[name]
    if circuit.kw is not None:
        yield Row(name, "", np.ones(len(PHASES)), _whole(circuit.kw * 1000 - base_w.sum(axis=1)))
    if circuit.amps is not None:
        for gauge, mix in zip(GAUGES[: circuit.gauges], MIXES, strict=False):
            rating_w, own = circuit.amps * network.voltage_v, mix @ ANGLES
            turn = np.conj(own) / abs(own)  # So that a balanced load has the angle 0.
            chords = _chords(base_w * ANGLES @ mix * turn, SHARES @ mix * turn, rating_w, used)
            yield from (Row(name, gauge, weights, room_w) for weights, room_w in chords)


def _chords(
    base_w: Phasors, shares: Phasors, rating_w: float, used: tuple[int, ...]
) -> Iterator[tuple[Floats, Floats]]:
    """Of  |base + Σ share · power| ≤ rating."""
    angles, sizes = np.angle(shares), np.abs(shares).round(12)
    drawing = [angles[column] for column in used if sizes[column]] or [0.0]
    lowest, highest = min(drawing), max(drawing)
    # Where the outermost of them lead from the base load to the circle.
    aside = [(base_w * np.exp(-1j * angle)).imag / rating_w for angle in (lowest, highest)]
    begin = lowest + math.asin(np.clip(aside[0].min(), -1, 1))
    end = highest + math.asin(np.clip(aside[1].max(), -1, 1))
    count = max(1, math.ceil((end - begin) / CHORD - 1e-6))
    width, is_covered = (end - begin) / count, (angles > lowest - 1e-6) & (angles < highest + 1e-6)
    reach_w = rating_w * math.cos(width / 2)
    middles = begin + width * (np.arange(count)[:, None] + 0.5)
    room_w = _whole(reach_w - base_w.real * np.cos(middles) - base_w.imag * np.sin(middles))
    nearest_w, cosines = rating_w - np.abs(base_w), np.maximum(0, np.cos(angles - middles))
    if (over := np.abs(base_w) > reach_w + 1e-4).any():  # Feed-in can break a rating too.
        room_w[:, over] = np.minimum(0, _whole(nearest_w[over]))
        cosines = np.maximum(4 * GRAIN, cosines)  # So that it keeps every car out.
    # Any other phases might head for the nearest point of the circle, and must use a row up there.
    stretch = (room_w / np.maximum(1, nearest_w)).max(axis=1, initial=1, keepdims=True)
    weights = sizes * np.where(is_covered, cosines, stretch)
    return zip(np.floor(weights / GRAIN + 1e-3) * GRAIN, room_w, strict=True)


def _whole(watts: Floats) -> Floats:
    return np.floor(watts + 1e-4)
