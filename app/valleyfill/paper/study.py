"""Runs Algorithm DSC for each size of fleet, through the product's own state machines."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from valleyfill.offline.planning import negotiate
from valleyfill.paper.flows import Flow, all_at_once, one_at_a_time
from valleyfill.paper.setting import Setting
from valleyfill_core import draws
from valleyfill_core.arrays import Floats
from valleyfill_core.series import Series
from valleyfill_core.shape import Shapes, window
from valleyfill_core.transformer.dsc import ratio_bounds
from valleyfill_server.machine.forecast import Forecast
from valleyfill_server.machine.settings import Settings

SIZES = (20, 40, 60, 80, 100, 140, 180, 240)
FEATURED = 100
"""The size of fleet in Figure 4."""
SIMULATIONS = 10
OUTPUT_ROUND, LAST_ROUND = 20, 40


@dataclass(frozen=True, eq=False)
class Run:
    """Both arrays are indexed by the paper's k, and k = 0 is the state before any round."""

    totals_kw: Floats
    escape: Floats
    """The chance that the plan of round k changes in the next."""
    r_tilde: float
    r_hat: float
    certified_ratio: float
    """A bound on R(r²⁰) that, unlike those two, needs no equilibrium."""


@dataclass(frozen=True, eq=False)
class Study:
    setting: Setting
    seed: int
    runs: dict[int, list[Run]]
    """The simulations for each size of fleet. Where the paper shows one, it is the first."""
    at_once: Flow
    in_turn: Flow

    def mean(self, measure: Callable[[Run], float | Floats]) -> Floats:
        """Over the simulations, for each size."""
        values = np.array([[measure(run) for run in runs] for runs in self.runs.values()])
        return np.asarray(values.mean(axis=1))


def conduct(setting: Setting, seed: int, on_run: Callable[[], None] = lambda: None) -> Study:
    runs: dict[int, list[Run]] = {evs: [] for evs in SIZES}
    for evs in SIZES:
        for number in range(SIMULATIONS):
            runs[evs].append(simulate(setting, evs, draws.derive(draws.derive(seed, evs), number)))
            on_run()
    at_once = all_at_once(setting, FEATURED, OUTPUT_ROUND)
    return Study(setting, seed, runs, at_once, one_at_a_time(setting, FEATURED))


def simulate(setting: Setting, evs: int, seed: int) -> Run:
    grid, base_kw, requests = setting.grid, setting.base_kw, setting.fleet(evs)
    # The escape probability of a plan comes to light in the round after it.
    settings = Settings(method="dsc", rounds=LAST_ROUND + 1, seed=seed)
    forecast = Forecast({"base": Series(grid.edges_s(), base_kw)})
    outcome = negotiate(settings, grid, forecast, requests).outcome
    assert outcome and outcome.lower_bound is not None, "in memory, every EV answers"

    # A negotiation ends early only at an equilibrium, where it would have stayed.
    records = [*outcome.rounds, *outcome.rounds[-1:] * LAST_ROUND][: LAST_ROUND + 1]
    totals_kw = np.array([base_kw, *(record.total_kw for record in records[:-1])])
    output_kw = totals_kw[OUTPUT_ROUND]
    shapes = Shapes([window(request, grid).shape for request in requests])
    return Run(
        totals_kw,
        np.array([record.escape_probability for record in records]),
        *ratio_bounds(shapes, base_kw, output_kw - base_kw),
        float(output_kw @ output_kw / outcome.lower_bound - 1),
    )
