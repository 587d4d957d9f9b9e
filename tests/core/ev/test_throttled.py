"""The step of a throttled EV, against what brute force finds."""

from itertools import product

import numpy as np
import pytest

from valleyfill_core import throttle
from valleyfill_core.ev.fleet import Fleet
from valleyfill_core.ev.runs import best_runs
from valleyfill_core.ev.spans import Span
from valleyfill_core.ragged import Ragged
from valleyfill_core.signal import NO_START, Signal
from valleyfill_core.throttle import Throttle

SLOTS = 24


def runs_of(on, running=False):
    return int((np.diff(np.r_[running, on] * 1) == 1).sum())


def random_span(random):
    first, step_w = int(random.integers(0, 12)), random.choice([1, 230, 690, 207.8])
    most_w, end = int(random.choice([3680, 7200, 11_040])), first + int(random.integers(1, 13))
    least_w = throttle.least_w(random.choice([0, 1380, 4140, 20_000]), most_w, step_w)
    own = Throttle(least_w, most_w, step_w, random.uniform(0.02, 1) * most_w * (end - first), 0, 1)
    return Span(first, end, own, int(random.integers(1, 4)), first == 0 and random.random() < 0.5)


def answer(spans, signal, ev_ids=None):
    fleet = Fleet(ev_ids or [str(n) for n in range(len(spans))], spans, SLOTS)
    answers = fleet.answer(
        signal, np.full(len(spans), NO_START), 7, profiles=Ragged.of([()] * len(spans))
    )
    power_w = np.zeros((len(spans), SLOTS))
    for row, start in enumerate(answers.starts):
        power_w[row, start : start + answers.profiles.lengths[row]] = answers.profiles.row(row)
    return power_w


@pytest.mark.parametrize("running", [False, True])
@pytest.mark.parametrize("starts", [0, 1, 2, 3])
def test_the_best_runs_are_the_best(starts, running):
    gains = np.random.default_rng(starts).normal(size=(30, 8))
    allowed = np.array([on for on in product([0, 1], repeat=8) if runs_of(on, running) <= starts])
    on = best_runs(
        gains, np.full((30, 1), starts), np.full((30, 1), running), np.full((30, 1), 0.3)
    )
    assert max(runs_of(row, running) for row in on) <= starts
    paid = [
        0.3 * np.array([max(0, runs_of(row, running) + running - 1) for row in each])
        for each in (on, allowed)
    ]
    assert (gains * on).sum(axis=1) - paid[0] == pytest.approx(
        (gains @ allowed.T - paid[1]).max(axis=1)
    )


@pytest.mark.parametrize("limit", ["none", "firm", "surcharged"])
@pytest.mark.parametrize("crowd", [1, 40])
def test_every_profile_is_one_that_its_ev_can_draw(limit, crowd):
    random = np.random.default_rng(crowd)
    spans, load_w = [random_span(random) for _ in range(300)], np.rint(random.random(SLOTS) * 5e4)
    headroom_w = None if limit == "none" else np.rint(random.uniform(-2e3, 12e3, (1, SLOTS)))
    surcharge_w = np.rint(random.random((1, SLOTS)) * 4e6) if limit == "surcharged" else None
    signal = Signal(load_w, crowd, headroom_w, surcharge_w, worth_w=3e6)
    for span, mean_w in zip(spans, answer(spans, signal), strict=True):
        own, drawn_w = span.throttle, span.throttle.ceil(mean_w)
        assert not (mean_w[: span.first].any() or mean_w[span.end :].any())
        assert (mean_w == drawn_w)[np.flatnonzero(mean_w)[:-1]].all()
        assert runs_of(mean_w > 0, span.running) <= span.starts
        assert mean_w.sum() < own.need + 1
        if limit == "none":
            assert mean_w.sum() > own.need - 1
        if limit == "firm":
            assert (drawn_w <= np.maximum(0, headroom_w[0])).all()


@pytest.mark.parametrize("worth_w", [4e4, 3e6])
@pytest.mark.parametrize("seed", range(3))
def test_a_profile_does_not_depend_on_the_company(seed, worth_w):
    random = np.random.default_rng(seed)
    spans = [random_span(random) for _ in range(60)]
    limits = np.rint(random.uniform(0, 9e3, (2, 1, SLOTS)))
    signal = Signal(np.rint(random.random(SLOTS) * 5e4), 3, *limits, worth_w=worth_w)
    alone = [answer([span], signal, [str(n)])[0] for n, span in enumerate(spans)]
    assert np.array_equal(answer(spans, signal), alone)


@pytest.mark.parametrize("step_w", [1, 230, 207.8, 690])
def test_both_ways_of_rounding_a_last_slot_agree(step_w):
    terms = throttle.least_w(1250, 7200, step_w), step_w, 0, 0, 1, 0
    own, means_w = throttle.declared(7200, terms, (), 0, 900), np.arange(7201)
    assert [throttle.last_w(mean_w, 7200, terms) for mean_w in range(7201)] == [*own.ceil(means_w)]
    assert (own.floor(means_w) <= means_w).all()
    assert np.array_equal(own.floor(own.ceil(means_w)), own.ceil(means_w))
