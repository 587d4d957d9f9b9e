"""`valleyfill.plan`, judged by its plans alone. Small synthetic cases are tried exhaustively."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from itertools import product
from pathlib import Path
from statistics import median

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import valleyfill
from benchmarks.cases import read_case, synthetic_case
from benchmarks.central import relaxed_optimum
from tests.core.literal import quick
from valleyfill import Curve, Request, Status, example
from valleyfill.offline.planning import negotiate
from valleyfill_core.cost import Quadratic, price_tilt_kw
from valleyfill_core.series import Series
from valleyfill_server.machine.forecast import Forecast
from valleyfill_server.machine.settings import Settings

START = datetime(2025, 1, 1, tzinfo=UTC)
HOUR = timedelta(hours=1)
SLOTS = 6
CASES = Path(__file__).parents[4] / "shared" / "cases"
needs_cases = pytest.mark.skipif(not CASES.is_dir(), reason="the real cases are not in ../shared")


def ev(ev_id, plug_in_h, deadline_h, energy_kwh, power_kw, curve=None):
    times = START + plug_in_h * HOUR, START + deadline_h * HOUR
    return Request(str(ev_id), *times, energy_kwh, power_kw, curve)


def plan(base_kw, requests, **options):
    """In slots of an hour. With fewer rounds, a hopeless limit is given up on sooner."""
    defaults = {"start": START, "slot_minutes": 60, "seed": 0, "rounds": 60}
    return valleyfill.plan(base_kw, requests, **defaults | options)


def starts(schedule):
    """The start slot of each EV that has one."""
    return {i: (p.start - START) // HOUR for i, p in schedule.plans.items() if p.start}


def unplaced(schedule):
    return [i for i, p in schedule.plans.items() if p.status is Status.UNPLACED]


@dataclass(frozen=True)
class Softplus:
    """A convex cost that is not quadratic: next to nothing below the knee, linear above it."""

    knee_kw: float
    curvature: float = 0.25

    def value(self, total_kw):
        return float(np.logaddexp(0, total_kw - self.knee_kw).sum())

    def gradient(self, total_kw):
        return 0.5 + 0.5 * np.tanh((total_kw - self.knee_kw) / 2)


@dataclass(frozen=True)
class Small:
    base_kw: np.ndarray
    requests: list[Request]
    limit_kw: np.ndarray | None
    series: np.ndarray
    """Serves as a target, or as prices."""

    def options(self, ev_id):
        request = self.requests[int(ev_id)]
        length = int(np.ceil(request.energy_kwh / request.power_kw))
        return range(
            (request.plug_in - START) // HOUR, (request.deadline - START) // HOUR - length + 1
        )

    def ev_kw(self, chosen, drawn=False):
        load_kw = np.zeros(SLOTS)
        for ev_id, start in chosen.items():
            request = self.requests[int(ev_id)]
            since = np.arange(SLOTS) - start
            shares = np.clip(request.energy_kwh / request.power_kw - since, 0, 1) * (since >= 0)
            load_kw += request.power_kw * (np.ceil(shares) if drawn else shares)
        return load_kw

    def keeps_limit(self, chosen):
        if self.limit_kw is None:
            return True
        return (self.ev_kw(chosen, drawn=True) <= np.maximum(0, self.limit_kw - self.base_kw)).all()

    def schedules(self, ev_ids):
        every = (dict(zip(ev_ids, c, strict=True)) for c in product(*map(self.options, ev_ids)))
        return filter(self.keeps_limit, every)

    def objective(self, name):
        """The arguments of `plan`, and the cost that they stand for."""
        ev_mean_kw = sum(request.energy_kwh for request in self.requests) / SLOTS
        weight = 1 if name == "cost first" else 0.5
        tilt_kw = price_tilt_kw(self.series, weight, self.base_kw, ev_mean_kw)
        priced = {"prices": self.series, "price_weight": weight}, Quadratic(0, tilt_kw)
        return {
            "flatten": ({}, Quadratic()),
            "target": ({"target_kw": 2 * self.series}, Quadratic(2 * self.series)),
            "prices": priced,
            "cost first": priced,
            "softplus": ({"cost": Softplus(10)}, Softplus(10)),
        }[name]


@st.composite
def small_cases(draw, limited):
    """Powers and energies are exact in binary, so that the limit can be checked exactly."""

    def per_slot(low, high):
        values = draw(st.lists(st.integers(low, high), min_size=SLOTS, max_size=SLOTS))
        return np.array(values, dtype=float)

    requests = []
    for number in range(draw(st.integers(1, 4))):
        hours, power_kw = draw(st.sampled_from([0.5, 1, 1.25, 2, 3])), draw(st.integers(1, 7))
        plug_in_h = draw(st.integers(0, 2))
        deadline_h = max(plug_in_h + int(np.ceil(hours)), SLOTS - draw(st.integers(0, 2)))
        requests.append(ev(number, plug_in_h, deadline_h, hours * power_kw, power_kw))
    return Small(per_slot(-2, 9), requests, per_slot(7, 16) if limited else None, per_slot(-5, 9))


OBJECTIVES = ["flatten", "target", "prices", "cost first", "softplus"]
exhaustive = settings(quick, max_examples=20)


@pytest.mark.parametrize("limited", [False, True], ids=["free", "limited"])
@pytest.mark.parametrize("objective", OBJECTIVES)
@exhaustive
@given(data=st.data(), seed=st.integers(0, 99))
def test_guarded_ends_at_an_equilibrium_with_a_true_bound(objective, limited, data, seed):
    case = data.draw(small_cases(limited))
    options, cost = case.objective(objective)
    schedule = plan(case.base_kw, case.requests, limit_kw=case.limit_kw, seed=seed, **options)
    chosen = starts(schedule)

    def value(other):
        return cost.value(case.base_kw + case.ev_kw(other))

    assert schedule.equilibrium
    assert all(start in case.options(ev_id) for ev_id, start in chosen.items())
    assert case.keeps_limit(chosen)
    assert schedule.ev_kw == pytest.approx(case.ev_kw(chosen))
    assert schedule.objective == pytest.approx(value(chosen))
    best = min(map(value, case.schedules(list(chosen))))
    assert schedule.lower_bound <= best + 1e-9 * abs(best) + 1e-9

    for ev_id in schedule.plans:
        for moved in filter(case.keeps_limit, ({**chosen, ev_id: s} for s in case.options(ev_id))):
            assert ev_id in chosen, "an EV that fits is left out"
            step_kw = case.ev_kw(moved) - case.ev_kw(chosen)
            # What the EV sees: the tangent plus the curvature. It is exact for a quadratic cost.
            rise = (
                cost.gradient(schedule.total_kw) @ step_kw + cost.curvature / 2 * step_kw @ step_kw
            )
            assert (
                rise >= -1e-3 * cost.curvature * np.abs(step_kw).sum()
            )  # Signals are whole watts.


@pytest.mark.parametrize("method", ["dsc", "guarded"])
@pytest.mark.parametrize("limited", [False, True], ids=["free", "limited"])
@exhaustive
@given(data=st.data(), rounds=st.integers(1, 6), objective=st.sampled_from(OBJECTIVES))
def test_limit_and_bound_hold_however_early_it_stops(method, limited, data, rounds, objective):
    case = data.draw(small_cases(limited))
    options, cost = case.objective(objective)
    options |= {"method": method, "rounds": rounds, "limit_kw": case.limit_kw}
    schedule = plan(case.base_kw, case.requests, **options)
    assert schedule.rounds <= rounds
    assert case.keeps_limit(starts(schedule))
    others = case.schedules(list(starts(schedule)))
    best = min(cost.value(case.base_kw + case.ev_kw(other)) for other in others)
    assert schedule.lower_bound <= best + 1e-9 * abs(best) + 1e-9


@exhaustive
@given(small_cases(limited=False), st.integers(1, 3))
def test_the_bound_is_never_below_the_cost_of_a_flat_load(case, rounds):
    schedule = plan(case.base_kw, case.requests, rounds=rounds)
    assert schedule.lower_bound >= SLOTS * schedule.total_kw.mean() ** 2 - 1e-9


@pytest.mark.parametrize("cost", [None, Softplus(90)], ids=["flatten", "softplus"])
def test_the_cost_never_rises_after_the_first_placement(cost):
    grid, base_kw, requests = example.street()
    forecast = Forecast({"base": Series(grid.edges_s(), base_kw)}, custom_cost=cost)
    rounds = negotiate(Settings(seed=1), grid, forecast, requests).outcome.rounds
    objectives = [record.objective for record in rounds]
    assert rounds[0].placed == len(requests)
    assert objectives == sorted(objectives, reverse=True)
    assert objectives[-1] < objectives[0]


def test_the_seed_decides_and_the_order_of_requests_does_not():
    _, base_kw, requests = example.street()
    plans = [
        valleyfill.plan(base_kw, fleet, start=example.START, seed=seed).plans
        for fleet, seed in [(requests, 1), (requests[::-1], 1), (requests, 2)]
    ]
    assert plans[0] == plans[1] != plans[2]


def test_a_slice_of_the_example_is_that_part_of_the_whole():
    whole = example.street(evs=50, seed=3)[2]
    assert example.street(evs=50, seed=3, part=slice(2, None, 7))[2] == whole[2::7]
    assert len({request.energy_kwh for request in whole}) == 50


def test_the_limit_counts_a_partial_slot_at_the_power_drawn():
    """By their means, both would fit into the first hour."""
    requests = [ev(name, 0, 2, 1, 4) for name in "ab"]
    assert sorted(starts(plan([0, 2], requests)).values()) == [0, 0]
    assert sorted(starts(plan([0, 2], requests, limit_kw=6)).values()) == [0, 1]


def test_nothing_is_added_where_the_base_is_over_the_limit():
    schedule = plan([1, 9, 1], [ev("a", 0, 3, 2, 2), ev("b", 0, 3, 4, 2)], limit_kw=[0.5, 11, 0])
    assert (starts(schedule), unplaced(schedule)) == ({"a": 1}, ["b"])
    assert schedule.total_kw.tolist() == [1, 11, 1]


@pytest.mark.parametrize("seed", range(5))
def test_one_large_charge_is_left_out_for_several_small_ones(seed):
    requests = [ev("large", 0, 3, 12, 4), *(ev(hour, 0, 3, 4, 4) for hour in range(3))]
    assert unplaced(plan([0, 0, 0], requests, limit_kw=4, seed=seed)) == ["large"]


def test_lots_decide_among_equals():
    requests = [ev(name, 0, 1, 4, 4) for name in "abc"]
    losers = {tuple(unplaced(plan([0], requests, limit_kw=8, seed=seed))) for seed in range(12)}
    assert losers == {("a",), ("b",), ("c",)}


def test_an_ev_gives_up_the_valley_to_one_that_has_no_other_slot():
    schedule = plan([0, 5], [ev("free", 0, 2, 3, 3), ev("tied", 0, 1, 1, 1)], limit_kw=[3, 8])
    assert starts(schedule) == {"free": 1, "tied": 0}


@pytest.mark.parametrize("fee", [0, 100])
def test_cost_first_takes_the_most_negative_price(fee):
    prices = np.array([5, 0, -40, -10]) + fee
    schedule = plan([0, 0, 50, 0], [ev("a", 0, 4, 4, 4)], prices=prices, price_weight=1)
    assert starts(schedule) == {"a": 2}


def test_flatness_breaks_a_tie_of_prices():
    schedule = plan([0, 2, 1, 3], [ev("a", 0, 4, 4, 4)], prices=[9, 1, 1, 1], price_weight=1)
    assert starts(schedule) == {"a": 2}


def test_neither_the_currency_nor_a_fee_matters():
    _, base_kw, requests = example.street()
    prices = np.repeat(np.random.default_rng(0).normal(0, 0.1, 24), 4)

    def plans(**options):
        return valleyfill.plan(base_kw, requests, start=example.START, seed=1, **options).plans

    assert plans(prices=prices) == plans(prices=160 * prices + 7) != plans()
    assert plans(prices=prices, price_weight=0) == plans()


def test_a_target_is_tracked():
    requests = [ev(name, 0, 4, 2, 2) for name in "abc"]
    assert plan([1] * 4, requests, target_kw=[1, 5, 3, 1]).total_kw.tolist() == [1, 5, 3, 1]


def test_a_curve_is_placed_with_its_taper_on_the_slope():
    request = ev("a", 0, 5, 11, 11, Curve((4, 4, 2, 1), step_s=3600))
    assert plan([5, 1, 1, 3, 4], [request]).total_kw.tolist() == [5] * 5


def test_a_stay_that_is_too_short_starts_at_once():
    found = plan([0] * 96, [ev("a", 7.75, 8, 15, 11)], slot_minutes=15).plans["a"]
    assert (found.status, found.start) == (Status.SHORT, START + 7.75 * HOUR)
    assert found.short_kwh == pytest.approx(12.25)


@pytest.mark.parametrize("requests", [[], [ev("later", 5, 9, 1, 1)], [ev("full", 0, 2, 0, 1)]])
def test_with_nothing_to_charge_the_load_is_the_base(requests):
    schedule = plan([1, 2], requests)
    assert (schedule.total_kw.tolist(), schedule.objective, starts(schedule)) == ([1, 2], 5, {})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"base_kw": []}, "base_kw needs"),
        ({"base_kw": [[1, 2]]}, "base_kw needs"),
        ({"base_kw": [1, np.nan]}, "base must be finite"),
        ({"start": START.replace(tzinfo=None)}, "no time zone"),
        ({"slot_minutes": 7.5}, "slot_minutes"),
        ({"method": "fastest"}, "method"),
        ({"rounds": 0}, "rounds"),
        ({"limit_kw": [1, 2, 3]}, "one for each slot"),
        ({"limit_kw": -1}, "negative"),
        ({"prices": [1, np.inf]}, "prices must be finite"),
        ({"price_weight": np.nan}, "price_weight"),
        ({"cost": Softplus(1), "prices": [1, 2]}, "cost replaces"),
        ({"cost": Softplus(1, curvature=0)}, "curvature"),
        ({"requests": [ev("a", 0, 2, 1, 1)] * 2}, "used twice"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        plan(**{"base_kw": [1, 2], "requests": [ev("a", 0, 2, 1, 1)]} | arguments)


@pytest.mark.parametrize("source", ["synthetic", pytest.param("real", marks=needs_cases)])
@pytest.mark.parametrize(("evs", "most_gap"), [(60, 1e-2), (200, 1e-3), (1000, 1e-4)])
def test_quality_on_a_night(source, evs, most_gap):
    case = read_case(CASES / f"night-{evs}") if source == "real" else synthetic_case(evs)
    relaxed = relaxed_optimum(case, tolerance=most_gap / 20)
    schedules = [case.negotiate(seed=seed) for seed in range(3)]
    assert median(schedule.rounds for schedule in schedules) <= 35
    assert median(schedule.objective for schedule in schedules) / relaxed.objective - 1 <= most_gap
    for schedule in schedules:
        assert schedule.equilibrium
        assert schedule.lower_bound <= relaxed.total_kw @ relaxed.total_kw
        assert schedule.objective - schedule.lower_bound <= case.theorem_4_gap / 5


@needs_cases
@pytest.mark.parametrize(("evs", "bound_kw"), [(60, 74.09), (200, 242.454)])
def test_a_limit_5_percent_above_the_lowest_peak_places_all(evs, bound_kw):
    """HiGHS proves that no plan draws less than `bound_kw` at its peak."""
    case, limit_kw = read_case(CASES / f"night-{evs}"), 1.05 * bound_kw
    for seed in range(3):
        schedule = case.negotiate(seed=seed, limit_kw=limit_kw)
        assert not unplaced(schedule)
        assert schedule.peak_kw <= limit_kw


@needs_cases
@pytest.mark.parametrize("seed", range(3))
def test_a_limit_too_low_for_all_is_settled_in_60_rounds(seed):
    schedule = read_case(CASES / "night-200").negotiate(seed, limit_kw=200)
    assert schedule.rounds <= 60
    assert sum(plan.status == Status.UNPLACED for plan in schedule.plans.values()) <= 16


def test_an_ev_that_can_never_fit_costs_no_search():
    case = synthetic_case(30)
    giant = replace(case.requests[0], ev_id="giant", power_kw=500)
    alone, beside = (
        replace(case, requests=case.requests + more).negotiate(1, limit_kw=200)
        for more in ([], [giant])
    )
    assert beside.plans["giant"].status == Status.UNPLACED
    assert beside.rounds <= alone.rounds + 3
