"""The rule for who is left out."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tests.core.literal import Problem, fixed_power, problems, quick, some_plan
from tests.core.rounds import book_of
from valleyfill_core.transformer.shed import shed, to_shed


def left_out(powers_w, room_w, granted=(), lots=None):
    """For EVs that all charge in the one slot that there is."""
    count = len(powers_w)
    problem = Problem(np.zeros(1), [fixed_power(0, 0, power_w, 1) for power_w in powers_w])
    book = book_of(problem, [0] * count, np.array([float(room_w)]))
    lots = np.arange(count) / count if lots is None else np.array(lots)
    return to_shed(book, np.isin(np.arange(count), granted), lots).tolist()


def test_nobody_goes_at_exactly_the_limit():
    assert left_out([3000, 4000], 7000) == []


def test_one_large_charge_goes_before_two_small_ones():
    assert left_out([3000, 11000, 3000], 11000) == [1]


def test_an_ev_with_a_grant_goes_last():
    assert left_out([3000, 11000, 3000], 11000, granted=[1]) == [0, 2]


def test_nobody_goes_in_vain_before_a_granted_ev_that_must():
    assert left_out([3000, 11000], 5000, granted=[1]) == [1]


def test_lots_break_ties():
    assert left_out([3000] * 3, 6000, lots=[0.5, 0.9, 0.1]) == [2]


@quick
@given(st.data(), problems(evs=(2, 7)), st.integers(0, 15))
def test_the_rest_fit_and_none_of_those_left_out_would(data, problem, room_kw):
    plan = data.draw(some_plan(problem, unplaced=True))
    count, slots = len(plan), len(problem.base_w)
    granted = np.array(data.draw(st.lists(st.booleans(), min_size=count, max_size=count)))
    book = book_of(problem, plan, np.full(slots, 1000.0 * room_kw))
    rows = to_shed(book, granted, np.zeros(count))
    shed(book, rows)

    def fits(evs):
        peaks_w = [problem.windows[ev].shape.peak_w for ev in evs]
        charging = np.array([problem.profile_w(ev, plan[ev]) > 0 for ev in evs]).reshape(-1, slots)
        return (peaks_w @ charging).max() <= 1000 * room_kw

    kept = np.flatnonzero(book.starts >= 0).tolist()
    assert fits(kept)
    assert not any(fits([*kept, row]) for row in rows)
