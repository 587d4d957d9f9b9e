"""What a planner that knows every window can do, and can prove that nobody beats."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, milp, nnls

from benchmarks.cases import Case
from valleyfill_core.arrays import Floats

_MOST_COLUMNS_TO_PRESOLVE = 20_000
"""On a larger program, presolve alone uses up a time limit of seconds."""


@dataclass(frozen=True, eq=False)
class Relaxed:
    total_kw: Floats
    objective: float
    """A lower bound, within the tolerance of the relaxed optimum."""


@dataclass(frozen=True, eq=False)
class Peak:
    total_kw: Floats | None
    """The best plan found in the time given, if any."""
    bound_kw: float
    """No plan has a lower peak."""


def relaxed_optimum(case: Case, tolerance: float = 1e-7) -> Relaxed:
    """Problem RLX, in which an EV may mix its starts, by fully corrective Frank-Wolfe."""
    loads_kw, kinds, counts = _columns(case, drawn=False)
    own = np.repeat(np.arange(len(counts)), np.diff(kinds.indptr))

    def cheapest_load_kw(prices: Floats) -> Floats:
        paid = prices @ loads_kw
        lowest = np.flatnonzero(paid == np.minimum.reduceat(paid, kinds.indptr[:-1])[own])
        chosen = np.zeros(len(paid))
        chosen[lowest[np.searchsorted(own[lowest], np.arange(len(counts)))]] = counts
        return np.asarray(case.base_kw + loads_kw @ chosen)

    point = cheapest_load_kw(case.base_kw)
    corners = point[:, None]
    while True:
        corner = cheapest_load_kw(point)
        slack = 2 * point @ (point - corner)
        if slack <= tolerance * (point @ point):
            return Relaxed(point, float(point @ point - slack))
        corners = np.c_[corners, corner]
        system = np.vstack([corners / point.mean() - 1, np.ones(corners.shape[1])])
        weights, _ = nnls(system, np.eye(len(system))[-1], maxiter=100 * len(system))
        point, corners = corners @ weights / weights.sum(), corners[:, weights > 0]


def lowest_peak(case: Case, seconds: float, drawn: bool = False) -> Peak:
    """With `drawn`, a partial slot counts at full power, as it does for a limit."""
    loads_kw, kinds, counts = _columns(case, drawn)
    is_peak = np.r_[np.zeros(loads_kw.shape[1]), 1]
    under_peak = sparse.hstack([loads_kw, sparse.csr_array(-np.ones((case.grid.slots, 1)))])
    all_placed = sparse.hstack([kinds, sparse.csr_array((len(counts), 1))])
    constraints = [
        LinearConstraint(under_peak.tocsr(), ub=-case.base_kw),
        LinearConstraint(all_placed.tocsr(), counts, counts),
    ]
    best, bound_kw = _minimise(is_peak, 1 - is_peak, constraints, seconds)
    return Peak(None if best is None else case.base_kw + loads_kw @ np.rint(best[:-1]), bound_kw)


def fewest_left_out(case: Case, limit_kw: float, seconds: float) -> tuple[int, int]:
    """The fewest found in the time given, and the fewest that there can be."""
    loads_kw, kinds, counts = _columns(case, drawn=True)
    constraints = [
        LinearConstraint(loads_kw, ub=np.maximum(0, limit_kw - case.base_kw)),
        LinearConstraint(kinds, ub=counts),
    ]
    ones, evs = np.ones(loads_kw.shape[1]), len(case.windows)
    best, bound = _minimise(-ones, ones, constraints, seconds)
    return evs - (0 if best is None else round(best.sum())), evs + math.ceil(bound - 1e-6)


def _minimise(
    costs: Floats, whole: Floats, constraints: list[LinearConstraint], seconds: float
) -> tuple[Floats | None, float]:
    """The best point found, and a bound. The relaxation gives one even if time runs out early."""
    relaxed = milp(costs, constraints=constraints)
    assert relaxed.fun is not None, relaxed.message
    result = milp(
        costs,
        integrality=whole.astype(int),
        constraints=constraints,
        options={"time_limit": seconds, "presolve": len(costs) < _MOST_COLUMNS_TO_PRESOLVE},
    )
    return result.x, max(relaxed.fun, result.mip_dual_bound or -math.inf)


def _columns(case: Case, drawn: bool) -> tuple[sparse.csr_array, sparse.csr_array, Floats]:
    """A column for each start of each kind of EV: its load, and its kind; and how many of each.

    Counting equal EVs together spares the solver their permutations.
    """
    counts = Counter(case.windows)
    loads, kinds = [], []
    for kind, window in enumerate(counts):
        shape = window.shape
        for start in range(window.first, window.last + 1):
            load_w = np.zeros(case.grid.slots)
            load_w[start : start + len(shape)] = shape.peak_w if drawn else shape.mean_w
            loads.append(load_w / 1000)
            kinds.append(kind)
    return (
        sparse.csr_array(np.array(loads).T),
        sparse.csr_array((np.ones(len(kinds)), (np.array(kinds), np.arange(len(kinds))))),
        np.array(list(counts.values()), dtype=float),
    )
