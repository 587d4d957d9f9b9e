"""The EV's step, against equation (4) as it is printed."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.core.literal import Problem, fixed_power, problems, quick, some_plan
from tests.core.rounds import fleet_of, ids, odds_at, signal_at
from valleyfill import example
from valleyfill_core import draws
from valleyfill_core.ev.block import Block
from valleyfill_core.ev.fleet import Fleet
from valleyfill_core.ev.step import Step
from valleyfill_core.shape import Shapes, window
from valleyfill_core.signal import NO_ROOM, NO_START, Signal
from valleyfill_core.transformer.dsc import escape_probability


@st.composite
def states(draw, evs=(2, 5)):
    problem = draw(problems(evs, slots=12, most_starts=10))
    return problem, draw(some_plan(problem, unplaced=True))


@quick
@given(states())
def test_equation_4(state):
    problem, plan = state
    factor = len(plan) / (len(plan) - 1)
    answers = fleet_of(problem).answer(signal_at(problem, plan), np.array(plan), seed=1)
    for ev, odds in enumerate(odds_at(problem, plan)):
        expected, first = problem.equation_4(ev, plan, factor), problem.windows[ev].first
        assert odds == pytest.approx(expected, abs=1e-9)
        assert answers.starts[ev] >= first
        assert expected[answers.starts[ev] - first] > 1e-9
        stay = expected[plan[ev] - first] if plan[ev] >= 0 else 0
        assert answers.stay[ev] == pytest.approx(stay, abs=1e-9)


@quick
@given(states(evs=(1, 5)))
def test_remark_4_takes_the_factor_as_one(state):
    problem, plan = state
    for ev, odds in enumerate(odds_at(problem, plan, remark_4=True)):
        assert odds == pytest.approx(problem.equation_4(ev, plan, factor=1), abs=1e-9)


@quick
@given(states(evs=(1, 1)))
def test_a_lone_ev_takes_the_cheapest_start(state):
    problem, plan = state
    answers = fleet_of(problem).answer(signal_at(problem, plan), np.array(plan), seed=1)
    assert problem.objective(answers.starts) == min(map(problem.objective, problem.plans()))


def test_proposals_are_drawn_with_the_odds_of_equation_4():
    count = 20_000
    problem = Problem(count * np.array([900.0, 300, 0, 200, 500]), [fixed_power(0, 3, 1000, 2)])
    expected = Problem(problem.base_w, problem.windows * count).equation_4(
        0, [NO_START] * count, count / (count - 1)
    )
    fleet = Fleet([str(ev) for ev in range(count)], problem.windows * count, 5)
    starts = fleet.answer(Signal(problem.base_w, count), np.full(count, NO_START), seed=3).starts
    assert (expected > 0.05).sum() == 3
    assert np.bincount(starts, minlength=4) / count == pytest.approx(expected, abs=0.012)


def test_the_escape_probability_is_how_often_the_plan_changes():
    problem = Problem(np.array([3000.0, 500, 0, 2200]), [fixed_power(0, 3, 1000, 1)] * 4)
    plan, fleet = np.array([1, 1, 2, 3]), fleet_of(problem)
    rounds = [fleet.answer(signal_at(problem, plan), plan, draws.derive(0, n)) for n in range(600)]
    changed = np.mean([(answers.starts != plan).any() for answers in rounds])
    assert 0.2 < changed < 0.8
    assert escape_probability(rounds[0].stay) == pytest.approx(changed, abs=0.06)


@quick
@given(
    states(),
    st.sampled_from([1, 2, 50]),
    st.booleans(),
    st.sampled_from(["no limit", "firm", "surcharged"]),
    st.integers(0, 2**64 - 1),
)
def test_an_answer_does_not_depend_on_the_company(state, crowd, remark_4, limit, seed):
    problem, plan = state
    random, slots = np.random.default_rng(seed), len(problem.base_w)
    headroom_w, surcharge_w, probe = random.integers(1, 9000, (3, slots)).astype(float)
    signal = Signal(
        problem.total_w(plan),
        crowd,
        None if limit == "no limit" else headroom_w - 500,
        surcharge_w if limit == "surcharged" else None,
        probe,
        remark_4,
    )
    # Some are shown a start that is not theirs.
    accepted = np.where(random.random(len(plan)) < 0.2, random.integers(0, slots), plan)
    keys = draws.keys(ids(problem))
    together = Block(problem.windows, keys).answer(signal, accepted, seed)
    for ev, own in enumerate(problem.windows):
        alone = Step(own, int(keys[ev])).answer(signal, accepted[ev], seed)
        assert alone == (together.starts[ev], together.stay[ev], together.cheapest[ev])


@pytest.mark.parametrize("crowd", [300, 30, 3, 1])
def test_a_street_answers_alike_on_one_gateway_and_on_many(crowd):
    grid, base_kw, requests = example.street(homes=500)
    ev_ids, windows = [r.ev_id for r in requests], [window(r, grid) for r in requests]
    whole, accepted = Fleet(ev_ids, windows, grid.slots), np.full(len(windows), NO_START)
    for seed in (1, 2):
        load_w = base_kw * 1000 + Shapes([w.shape for w in windows]).load_w(accepted, grid.slots)
        signal = Signal(np.rint(load_w), crowd)
        together = whole.answer(signal, accepted, seed)
        for row in range(len(windows)):
            own = slice(row, row + 1)
            alone = Fleet(ev_ids[own], windows[own], grid.slots).answer(signal, accepted[own], seed)
            assert (alone.starts[0], alone.stay[0]) == (together.starts[row], together.stay[row])
        accepted = together.starts


@quick
@given(states())
def test_a_probe_is_answered_with_the_cheapest_start(state):
    problem, plan = state
    probe = np.sin(problem.base_w)
    answers = fleet_of(problem).answer(signal_at(problem, plan, probe=probe), np.array(plan), 0)
    for ev, start in enumerate(answers.cheapest):
        lowest = (probe @ problem.matrices[ev]).min()
        assert probe @ problem.profile_w(ev, start) == pytest.approx(lowest, abs=1e-6)


@pytest.mark.parametrize(
    ("headroom_w", "accepted", "proposal"),
    [
        ([999, 1000, 1000, 1000], NO_START, 1),
        ([1000, 999, 1000, 999], NO_START, NO_ROOM),
        ([0, 1000, 0, 0], 2, 1),  # Its own charge leaves room in slot 2.
        ([0, 999, 0, 0], 2, 2),
    ],
)
def test_a_firm_limit_bars_the_starts_that_would_break_it(headroom_w, accepted, proposal):
    problem = Problem(np.array([0.0, 1000, 2000, 3000]), [fixed_power(0, 2, 1000, 2)])
    signal = signal_at(problem, [accepted], headroom_w=np.array([headroom_w], dtype=float))
    assert fleet_of(problem).answer(signal, np.array([accepted]), 0).starts.tolist() == [proposal]
