"""The paper's results, in its order, on problems small enough to try every plan."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.core.literal import Problem, fixed_power, problems, quick, some_plan
from tests.core.rounds import book_of, fleet_of, odds_at, run_dsc, signal_at
from valleyfill_core import draws
from valleyfill_core.ev.fleet import Fleet
from valleyfill_core.signal import NO_START
from valleyfill_core.transformer.dsc import escape_probability, ratio_bounds, theorem_4_gap

exhaustive = settings(quick, max_examples=25)
small = problems(evs=(2, 3))


def escape_at(problem, plan):
    answers = fleet_of(problem).answer(signal_at(problem, plan), np.array(plan), seed=0)
    return escape_probability(answers.stay)


def equilibria(problem):
    """Definition 5."""
    return [plan for plan in problem.plans() if escape_at(problem, plan) == 0]


def sum_of_c(problem):
    return sum(matrix[:, 0] @ matrix[:, 0] for matrix in problem.matrices)


def test_proposition_1_equal_evs_with_a_deterministic_step_stay_together():
    """Equal ids get equal draws, and that makes the step a deterministic map."""
    problem = Problem(np.array([3000.0, 0, 0, 0, 0, 3000]), [fixed_power(0, 4, 3300, 2)] * 6)
    fleet, plan, visited = Fleet(["same"] * 6, problem.windows, 6), np.full(6, NO_START), set()
    for number in range(20):
        plan = fleet.answer(signal_at(problem, plan), plan, draws.derive(0, number)).starts
        assert len(set(plan)) == 1
        visited.add(plan[0])
    assert len(visited) > 1
    assert problem.objective(run_dsc(problem, seed=0)) < problem.objective(plan) / 2


@exhaustive
@given(small)
def test_theorem_1_there_is_an_equilibrium(problem):
    assert escape_at(problem, min(problem.plans(), key=problem.objective)) == 0


@quick
@given(problems(), st.integers(0, 100))
def test_theorem_2_dsc_converges_to_an_equilibrium(problem, seed):
    plan = run_dsc(problem, seed)
    for ev, window in enumerate(problem.windows):
        odds = problem.equation_4(ev, plan, len(plan) / (len(plan) - 1))
        assert odds[plan[ev] - window.first] == pytest.approx(1, abs=1e-9)


@exhaustive
@given(small)
def test_theorem_3_the_equilibria_are_the_nash_equilibria(problem):
    assert equilibria(problem) == [plan for plan in problem.plans() if problem.is_nash(plan)]


@exhaustive
@given(small)
def test_theorem_4_an_equilibrium_is_near_the_optimum(problem):
    gap = max(map(problem.objective, equilibria(problem)))
    gap -= min(map(problem.objective, problem.plans()))
    assert theorem_4_gap(book_of(problem).shapes) == pytest.approx(2 * sum_of_c(problem) / 1e6)
    assert gap <= 2 * sum_of_c(problem)


def test_theorem_4_has_work_to_do():
    """Two EVs block each other: an equilibrium need not be optimal."""
    windows = [fixed_power(0, 1, 1000, 1), fixed_power(0, 1, 600, 1)]
    problem = Problem(np.array([0.0, 200]), windows)
    worst = max(map(problem.objective, equilibria(problem)))
    assert 0 < worst - min(map(problem.objective, problem.plans())) <= 2 * sum_of_c(problem)


@quick
@given(st.data())
def test_theorem_5_the_objective_is_a_supermartingale(data):
    problem = data.draw(small)
    plan = data.draw(some_plan(problem))
    odds = odds_at(problem, plan)

    def chance(following):
        triples = zip(odds, following, problem.windows, strict=True)
        return math.prod(own[start - window.first] for own, start, window in triples)

    expected = sum(chance(other) * problem.objective(other) for other in problem.plans())
    if problem.is_nash(plan):  # Lemma 2.
        assert expected == pytest.approx(problem.objective(plan), rel=1e-12)
    else:
        assert expected < problem.objective(plan)


@exhaustive
@given(small)
def test_theorem_6_an_equilibrium_is_near_the_relaxed_load(problem):
    relaxed_w = problem.relaxed_total_w()
    for plan in equilibria(problem):
        assert np.sum((problem.total_w(plan) - relaxed_w) ** 2) <= sum_of_c(problem)


@exhaustive
@given(small)
def test_both_bounds_on_the_sub_optimality_ratio(problem):
    best = min(problem.plans(), key=problem.objective)
    ev_w = problem.total_w(best) - problem.base_w
    tilde, hat = ratio_bounds(book_of(problem).shapes, problem.base_w / 1000, ev_w / 1000)
    assert tilde == pytest.approx(2 * sum_of_c(problem) / problem.objective(best))
    assert hat == pytest.approx(2 * sum_of_c(problem) / (ev_w @ ev_w))
    worst = max(map(problem.objective, equilibria(problem)))
    assert worst / problem.objective(best) - 1 <= tilde <= hat


def test_the_gap_of_the_case_study_is_348_48_n():
    problem = Problem(np.zeros(96), [fixed_power(0, 80, 3300, 16)] * 100)
    assert theorem_4_gap(book_of(problem).shapes) == pytest.approx(348.48 * 100)
