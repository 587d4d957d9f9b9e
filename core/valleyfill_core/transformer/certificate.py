"""A lower bound on the objective, proved from the EVs' answers alone.

A convex cost C lies above its tangent at any load x. Take prices λ = ∇C(x) + μ, with a toll μ ≥ 0
on the limit, and let v be the load when every EV takes its cheapest start under λ. No schedule y
is cheaper than v under λ, and one within the limit has μ·(y − limit) ≤ 0. So

    C(y) ≥ C(x) + ∇C(x)·(v − x) + μ·(v − limit)

When flattening, that is 2x·v − x·x. It holds for any x and μ, and is tight at the optimum of the
convex relaxation. So the next x is the best mix of all the loads seen so far.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from valleyfill_core.arrays import Bools, Floats
from valleyfill_core.cost import Quadratic
from valleyfill_core.signal import NO_START, Answers
from valleyfill_core.transformer.book import Book, Plans

_REFINEMENTS = 20
"""Steps toward the best mix under a limit or a general cost. Fewer only loosen the bound."""
_MOST_LOADS = 200
_MOST_SCALE = 2
"""Scaling up a probe that is nearly flat would only magnify its rounding."""


@dataclass(frozen=True, eq=False)
class _Probe:
    point_kw: Floats
    toll: Floats
    prices: Floats
    cheapest: NDArray[np.int16]
    summed: "_Summed | None" = None


class _Summed(NamedTuple):
    """Throttled EVs answer together, each for the energy that it then had."""

    evs: Bools
    energies: Floats
    cheapest_w: Floats


class Certificate:
    """Asks one probe at a time, and keeps asking until each EV that is expected has answered."""

    def __init__(self, book: Book) -> None:
        self._book = book
        self._loads_kw = [book.total_w / 1000]
        self._toll = np.zeros(book.slots)
        # All EVs get one probe, so it can price only a limit on their total.
        self._limited, self._limit_kw = False, book.base_w / 1000
        if (limits := book.limits) and (totals := (limits.weights == 1).all(axis=0)).any():
            room_w = limits.room_w[:, totals].min(axis=1)
            self._limited, self._limit_kw = True, (book.base_w + room_w) / 1000
        self._asked = self._next_probe()
        self._answered: list[_Probe] = []
        self._best: float | None = None
        self._sums: tuple[Plans | None, Floats] = None, np.zeros(0)

    @property
    def probe(self) -> Floats:
        return self._asked.prices

    def record(self, answers: Answers, before: Plans, expected: Bools) -> float | None:
        """Take a round's answers, after the book has. Gives the best bound so far."""
        book, asked, cheapest = self._book, self._asked, answers.cheapest
        if answers.cheapest_w is not None:
            evs = book.throttled & (cheapest >= 0)
            summed = _Summed(evs, before.means.sums()[evs], answers.cheapest_w)
            asked, expected = replace(asked, summed=summed), expected & ~book.throttled
        if abs(book.total_w.sum() / 1000 - self._loads_kw[-1].sum()) > 5e-4:
            # Other EVs are placed now, and what was found for the last ones says nothing of these.
            self._loads_kw, self._best = [], None
        self._loads_kw.append(book.total_w / 1000)
        np.copyto(asked.cheapest, cheapest, where=cheapest >= 0, casting="unsafe")
        if not (expected & (asked.cheapest < 0)).any():
            self._loads_kw.append(self._cheapest_load_kw(asked))
            bound = self._bound(asked, self._loads_kw[-1])
            self._best = bound if self._best is None else max(bound, self._best)
            self._answered.append(asked)
            self._asked = self._next_probe()
        return self._best

    def conclude(self) -> tuple[float | None, int]:
        """The bound for the EVs that the book now places, and how many of them did not answer.

        It holds given the load of those. The EVs placed may have changed since a probe was
        answered, so the bounds are worked out anew.
        """
        placed = self._book.starts >= 0
        probes = self._answered
        silent = [int((placed & ~self._heard(probe)).sum()) for probe in probes]
        fewest = min(silent, default=int(placed.sum()))
        bounds = (
            self._bound(probe, self._cheapest_load_kw(probe))
            for probe, count in zip(probes, silent, strict=True)
            if count == fewest
        )
        return max(bounds, default=None), fewest

    def _heard(self, probe: _Probe) -> Bools:
        """The EVs whose answers hold for the book as it is now."""
        book, summed = self._book, probe.summed
        heard = (probe.cheapest >= 0) & ~book.throttled
        if summed and np.array_equal(self._energies(book.plans)[summed.evs], summed.energies):
            heard |= summed.evs
        return np.asarray(heard)

    def _energies(self, plans: Plans) -> Floats:
        if self._sums[0] is not plans:
            self._sums = plans, plans.means.sums() * (plans.starts >= 0)
        return self._sums[1]

    def _cheapest_load_kw(self, probe: _Probe) -> Floats:
        book, heard = self._book, self._heard(probe)
        starts = np.where((book.starts >= 0) & heard, probe.cheapest, book.starts)
        starts[together := heard & book.throttled] = NO_START
        summed_w = probe.summed.cheapest_w if probe.summed and together.any() else 0
        return (book.base_w + summed_w + book.plans.means.load_w(starts, book.slots)) / 1000

    def _bound(self, probe: _Probe, load_kw: Floats) -> float:
        cost, point = self._book.cost, probe.point_kw
        tolls = float(probe.toll @ (load_kw - self._limit_kw))
        if isinstance(cost, Quadratic):
            # Prices that are shifted or scaled have the same cheapest starts. So the answers hold
            # for a whole ray of points from the ideal load, and the best of those counts.
            ideal = load_kw - _centred(cost.gradient(load_kw)) / cost.curvature
            ray = _centred(cost.gradient(point)) / cost.curvature
            best = (ray @ (load_kw - ideal) + tolls / cost.curvature) / (ray @ ray or 1)
            scale = float(np.clip(best, 0, _MOST_SCALE))
            point, tolls = ideal + scale * ray, scale * tolls
        return cost.value(point) + float(cost.gradient(point) @ (load_kw - point)) + tolls

    def _next_probe(self) -> _Probe:
        book, cost = self._book, self._book.cost
        del self._loads_kw[:-_MOST_LOADS]
        loads = np.array(self._loads_kw).T
        point, toll, limit_kw = book.total_w / 1000, self._toll, self._limit_kw
        if not self._limited:
            for _ in range(1 if isinstance(cost, Quadratic) else _REFINEMENTS):
                point = _nearest_mix(loads, point - cost.gradient(point) / cost.curvature)
        else:  # The method of multipliers.
            # Under steep prices, a toll that grew by the curvature alone would never catch up.
            steepness = np.std(cost.gradient(point)) / (np.std(point) + 1e-3)
            stiffness = max(cost.curvature, float(steepness))
            # While the EVs' energies change, so do the loads that count, and few are at hand.
            for _ in range(_REFINEMENTS if len(self._loads_kw) > 2 or not book.worth_w else 1):
                slope = cost.gradient(point) + np.maximum(0, toll + stiffness * (point - limit_kw))
                point = _nearest_mix(loads, point - slope / (cost.curvature + stiffness))
                toll = np.maximum(0, toll + stiffness * (point - limit_kw))
            self._toll = toll
        point = np.round(point, 3)
        unanswered = np.full(len(book.starts), NO_START, np.int16)
        return _Probe(point, toll, cost.gradient(point) + toll, unanswered)


def _centred(values: Floats) -> Floats:
    return values - float(values.mean())


def _nearest_mix(loads: Floats, aim: Floats) -> Floats:
    """The point of the convex hull of the columns that is nearest to `aim`."""
    if loads.shape[1] == 1:
        return loads[:, 0]
    offsets = loads - aim[:, None]
    offsets -= offsets.mean(axis=0)  # All have the same energy, and the level only blurs the rest.
    system = np.vstack([offsets / (np.abs(offsets).max() or 1), np.ones(loads.shape[1])])
    try:
        weights, _ = nnls(system, np.r_[np.zeros(len(aim)), 1], maxiter=50 * len(system))
    except RuntimeError:  # Any point gives a true bound.
        weights = np.ones(loads.shape[1])
    return np.asarray(loads @ weights / weights.sum())
