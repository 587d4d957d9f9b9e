"""Fleets of both kinds under a limit, against a linear program that knows every window."""

from datetime import timedelta

import numpy as np
import pytest
from scipy.optimize import linprog, minimize

from tests.street import at, request
from valleyfill import Status
from valleyfill.offline.planning import negotiate
from valleyfill_core.grid import Grid
from valleyfill_core.series import Daily, Series
from valleyfill_server.machine.forecast import Forecast
from valleyfill_server.machine.settings import Settings

GRID = Grid(int(at(12).timestamp()), 3600, 16)


def street(seed, evs, fixed_share):
    random, requests = np.random.default_rng(seed), []
    for ev in range(evs):
        first, power_kw = int(random.integers(0, 8)), float(random.choice([3.68, 7.36, 11.04]))
        hours = int(random.integers(3, 9))
        throttled = {"min_power_kw": 1.38, "power_step_kw": 0.23, "max_pauses": ev % 3}
        kind = {} if random.random() < fixed_share else throttled
        energy_kwh = round(random.uniform(0.2, 0.8) * power_kw * hours, 2)
        requests.append(
            request(f"ev{ev}", 12 + first, 12 + first + hours, energy_kwh, power_kw, **kind)
        )
    return 20 + 10 * np.cos(np.arange(16) / 2.5), requests


def negotiated(base_kw, requests, limit_kw=None, method="guarded"):
    parts = {"base": Series(GRID.edges_s(), base_kw)}
    parts |= {} if limit_kw is None else {"limit": Daily.constant(limit_kw)}
    return negotiate(Settings(seed=1, method=method), GRID, Forecast(parts), requests)


def relaxed(requests):
    """A variable for each EV and slot of its stay: whose it is, its slot, and its bounds."""
    pairs = [
        (ev, slot)
        for ev, each in enumerate(requests)
        for slot in range(*(GRID.floor(time.timestamp()) for time in (each.plug_in, each.deadline)))
    ]
    evs, slots = np.array(pairs).T
    return (
        np.eye(len(requests))[:, evs],
        np.eye(16)[:, slots],
        [(0, requests[ev].power_kw) for ev in evs],
    )


def drawn_kw(plans):
    times = [at(12) + timedelta(minutes=minute) for minute in range(16 * 60)]
    return sum(
        np.array([next((kw for since, kw in plan.profile[::-1] if since <= t), 0) for t in times])
        for plan in plans
    )


@pytest.mark.parametrize("method", ["guarded", "dsc"])
@pytest.mark.parametrize("fixed_share", [0, 0.3, 1])
def test_the_limit_holds_and_the_bound_on_the_energy_is_true(fixed_share, method):
    base_kw, requests = street(1, 20, fixed_share)
    result = negotiated(base_kw, requests, 50, method)
    by_ev, by_slot, bounds = relaxed(requests)
    most = np.r_[[each.energy_kwh for each in requests], 50 - base_kw]
    best_kwh = -linprog(-np.ones(len(bounds)), np.r_[by_ev, by_slot], most, bounds=bounds).fun
    delivered_kwh = sum(plan.energy_kwh for plan in result.plans)

    assert (drawn_kw(result.plans) + base_kw.repeat(60)).max() <= 50 + 1e-6
    assert delivered_kwh <= result.most_kwh + 0.05
    if fixed_share == 0:
        assert best_kwh < 0.9 * sum(each.energy_kwh for each in requests)
        assert result.most_kwh >= best_kwh - 0.05
    if (fixed_share, method) == (0, "guarded"):
        assert delivered_kwh >= 0.97 * best_kwh
        assert result.most_kwh <= 1.005 * best_kwh
        assert {plan.status for plan in result.plans} <= {Status.SCHEDULED, Status.CURTAILED}


@pytest.mark.parametrize("seed", range(3))
def test_the_certificate_covers_a_mixed_fleet(seed):
    base_kw, requests = street(seed, 12, 0.4)
    outcome, (by_ev, by_slot, bounds) = negotiated(base_kw, requests).outcome, relaxed(requests)
    energies_kwh = np.array([each.energy_kwh for each in requests])
    flattest = minimize(
        lambda kw: (
            np.sum((base_kw + by_slot @ kw) ** 2) / 1e3,
            2e-3 * (base_kw + by_slot @ kw) @ by_slot,
        ),
        np.zeros(len(bounds)),
        jac=True,
        bounds=bounds,
        constraints={
            "type": "eq",
            "fun": lambda kw: by_ev @ kw - energies_kwh,
            "jac": lambda _: by_ev,
        },
    )
    assert outcome.unprobed == 0
    assert 0.97 * 1e3 * flattest.fun <= outcome.lower_bound <= outcome.objective


def test_the_bound_of_throttled_evs_is_below_their_best_plan():
    base_kw, requests = street(4, 8, 0)
    by_ev, by_slot, bounds = relaxed(requests)
    outcome = negotiated(base_kw, requests).outcome
    total_kw = np.array(outcome.total_kw)
    energies_kwh = [each.energy_kwh for each in requests]
    # With free pauses and no least power, each mix of ours and the cheapest is a plan.
    cheapest = linprog(total_kw @ by_slot, A_eq=by_ev, b_eq=energies_kwh, bounds=bounds).x
    mixes = [
        total_kw + share * (base_kw + by_slot @ cheapest - total_kw) for share in np.linspace(0, 1)
    ]
    assert outcome.lower_bound <= min(mix @ mix for mix in mixes) * (1 + 1e-5)
