import json
import math
from dataclasses import replace

import numpy as np
import pytest

from tests.app.outputs.synthetic import at, ev, planned, replayed
from valleyfill.inputs import InvalidRow
from valleyfill.outputs import describe, summarise
from valleyfill.outputs.words import at_most, percent_at_least, percent_at_most
from valleyfill_core.cost import Quadratic
from valleyfill_core.request import Curve
from valleyfill_server.machine.settings import Settings

VALLEY = [9, 9, 5, 1, 1, 5, 9, 9]
CROWD = [ev(f"ev{n}") for n in range(8)]


def test_a_plan_worked_out_by_hand():
    result = planned(VALLEY, [ev(energy_kwh=1.5), ev("tomorrow", 30, 31)])
    summary = summarise(replace(result, invalid=[InvalidRow("x", 3, "no deadline")]))
    assert (summary["evs"], summary["outside"], summary["statuses"]["invalid"]) == (1, 1, 1)
    assert summary["objective"] == 4 * 81 + 3 * 25 + 9
    assert (summary["peak_kw"], summary["on_arrival"]["peak_kw"]) == (9, 13)
    assert summary["gap"] == pytest.approx(408 / summary["lower_bound"] - 1)
    assert summary["absolute_gap"] == pytest.approx(408 - summary["lower_bound"])
    assert summary["theorem_4"] == {"absolute_gap": 40, "r_tilde": 40 / 408, "r_hat": 2}
    assert (summary["equilibrium"], summary["escape_probability"]) == (True, 0)
    assert summary["warnings"] == []
    assert "1: 1 scheduled; 1 invalid row; 1 row outside the horizon" in describe(summary)


def test_the_drawn_peak_counts_a_partial_slot_in_full_and_a_curve_at_its_own_peak():
    summary = summarise(planned([0, 10], [ev(deadline_h=0.5, energy_kwh=1.25)]))
    assert (summary["peak_kw"], summary["peak_drawn_kw"]) == (11, 14)
    gentle = replace(ev(power_kw=11), curve=Curve((2, 2), 900))
    assert summarise(planned([0] * 8, [gentle]))["peak_drawn_kw"] == 2


def test_shortness_through_rounding_and_the_horizon_is_counted_apart():
    requests = [
        ev("rounded", 0.1, 0.7, 2),
        ev("rounded too", 1.1, 1.4, 1),
        ev("cut", 1.5, 9, 8),
        ev("hopeless", 0, 1, 40),
    ]
    summary = summarise(planned(VALLEY, requests))
    assert summary["statuses"]["short"] == 4
    assert summary["short_through"] == {
        "slot_rounding": {"evs": 2, "flag": "--slot-minutes"},
        "horizon": {"evs": 1, "flag": "--hours"},
    }
    assert "2 only through rounding to slots: try a smaller --slot-minutes" in describe(summary)


@pytest.mark.parametrize("parts", [{"target": 6}, {"prices": range(8)}])
def test_another_objective_has_only_an_absolute_gap(parts):
    summary = summarise(planned(VALLEY, CROWD, **parts))
    assert (summary["gap"], summary["theorem_4"]) == (None, None)
    assert summary["absolute_gap"] == summary["objective"] - summary["lower_bound"]
    assert "the objective is within" in describe(summary)
    assert "%" not in describe(summary)


def test_a_server_has_no_figures_on_arrival_and_says_so():
    result = planned(VALLEY, CROWD)
    known, summary = summarise(result), summarise(replace(result, requests=None))
    assert summary == known | {"on_arrival": None, "short_through": None}
    assert "a server knows no windows" in describe(summary)


def test_without_an_outcome_nothing_is_claimed():
    summary = summarise(replace(planned(VALLEY, CROWD), outcome=None))
    assert (summary["equilibrium"], summary["lower_bound"], summary["gap"]) == (False, None, None)
    assert "no bound was proved" in describe(summary)


def test_an_unfinished_negotiation_gives_its_escape_probability():
    summary = summarise(planned(VALLEY, CROWD, settings=Settings(method="dsc", rounds=1, seed=1)))
    assert "no equilibrium yet (escape probability 1)" in describe(summary)


def test_no_evs_leave_the_same_keys():
    summary = summarise(planned([0] * 8, [], prices=1, limit=5))
    assert summary.keys() == summarise(replayed(2)).keys()
    assert (summary["evs"], summary["peak_kw"], summary["mean_price"]) == (0, 0, None)
    assert "none in the horizon" in describe(summary)


def test_a_cost_without_a_finite_value_stays_strict_json():
    summary = summarise(replace(planned(VALLEY, CROWD), cost=Quadratic(math.inf), outcome=None))
    assert json.loads(json.dumps(summary, allow_nan=False))["on_arrival"]["objective"] is None


def test_a_replay_is_set_between_arrival_and_hindsight():
    summary = summarise(replayed(4))
    ways = (summary["on_arrival"], summary, summary["hindsight"])
    assert [way["peak_kw"] for way in ways] == [14, 14, 10]
    assert [way["mean_daily_peak_kw"] for way in ways] == [14, 11, 10]
    assert summary["hindsight_share"] == 0.75
    assert "75.0% of hindsight's gain" in describe(summary)


def test_a_replay_with_nothing_to_gain_has_no_share():
    result = planned(VALLEY, [ev(energy_kwh=8)])
    summary = summarise(replace(result, outcome=None, hindsight=result))
    assert summary["hindsight_share"] is None
    assert "hindsight gains nothing" in describe(summary)


def test_promises_are_rounded_to_the_side_on_which_they_hold():
    shares = (0.001201, 0.0012, 0.07, 0.9991, 0)
    assert [percent_at_most(s) for s in shares] == ["0.13%", "0.12%", "7%", "100%", "0.0001%"]
    assert (at_most(120_001.0), at_most(0.0)) == ("130,000", "0")
    assert percent_at_least(0.98499) == "98.4%"


def test_the_limit_warns_of_the_base_load_and_of_those_left_out():
    result = planned(VALLEY, [*CROWD[:3], ev("\x1b[2J", energy_kwh=2, power_kw=50)], limit=8)
    result = replace(result, outcome=replace(result.outcome, unprobed=2), warnings=["first"])
    summary = summarise(result)
    first, base, unplaced = summary["warnings"]
    assert first == "first"
    assert "base load alone is over the limit, by up to 1.0 kW" in base
    assert "T00:00+00:00 to 2025-03-01T00:30+00:00; 2025-03-01T01:30+00:00 to" in base
    assert unplaced.startswith("2 EVs unplaced") and '"\\x1b[2J"' in unplaced
    assert describe(summary).endswith("for the placed EVs, taking the load of 2 EVs as given")


def test_a_start_that_was_not_granted_is_warned_of_only_over_the_limit():
    result = planned([1, 1, 5, 1], [ev(deadline_h=1)], limit=5)
    assert summarise(result)["warnings"] == []
    plans = [replace(result.plans[0], start=at(0.3), end=at(0.55))]
    (warning,) = summarise(replace(result, plans=plans, outcome=None))["warnings"]
    assert "could not be refused takes the load over the limit, by up to 4.0 kW" in warning
    assert warning.endswith(": 2025-03-01T00:30+00:00 to 2025-03-01T00:45+00:00")


@pytest.mark.parametrize("on_server", [False, True])
@pytest.mark.parametrize(("weight", "warned"), [(0, False), (0.01, False), (1, True)])
def test_prices_that_herd_the_evs_are_warned_of(weight, warned, on_server):
    result = planned([1] * 8, CROWD, prices=np.arange(8) != 5, weight=weight)
    warnings = summarise(replace(result, requests=None) if on_server else result)["warnings"]
    assert ["new peak of 33.0 kW at 2025-03-01T01:15" in w for w in warnings] == [True] * warned
