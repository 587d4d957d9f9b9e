"""Simple ways to choose starts. Each gives the total load in kW and its count of rounds."""

import numpy as np

from benchmarks.cases import Case
from valleyfill_core.arrays import Floats


def on_arrival(case: Case, seed: int) -> tuple[Floats, int]:
    return case.total_kw([window.first for window in case.windows]), 0


def random_start(case: Case, seed: int) -> tuple[Floats, int]:
    first, last = np.array([(window.first, window.last) for window in case.windows]).T
    return case.total_kw(np.random.default_rng(seed).integers(first, last + 1)), 0


def greedy(case: Case, seed: int) -> tuple[Floats, int]:
    """One pass: each EV in turn takes its cheapest start, and keeps it."""
    return _take_turns(case, seed, most_turns=len(case.windows))


def best_response(case: Case, seed: int) -> tuple[Floats, int]:
    """Passes until every EV has had a turn since the last move."""
    return _take_turns(case, seed, most_turns=np.inf)


def _take_turns(case: Case, seed: int, most_turns: float) -> tuple[Floats, int]:
    """Each turn needs the last one's result, so it is a round."""
    order = np.random.default_rng(seed).permutation(len(case.windows)).tolist()
    total_w, starts = np.rint(case.base_kw * 1000), dict[int, int]()
    turns = content = 0
    while content < len(order) and turns < most_turns:
        ev = order[turns % len(order)]
        window, old = case.windows[ev], starts.get(ev)
        if old is not None:
            total_w[old : old + len(window.shape)] -= window.shape.mean_w
        reach_w = total_w[window.first : window.last + len(window.shape)]
        prices = np.correlate(reach_w, window.shape.mean_w)
        if old is None or prices.min() < prices[old - window.first]:
            starts[ev], content = window.first + int(prices.argmin()), 0
        total_w[starts[ev] : starts[ev] + len(window.shape)] += window.shape.mean_w
        turns, content = turns + 1, content + 1
    return total_w / 1000, turns
