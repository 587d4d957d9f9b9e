"""The rows of weights against the ratings that they stand for."""

import numpy as np
import pytest

from tests.currents import highest_use
from valleyfill_core.limits import free_w
from valleyfill_core.transformer.network import Circuit, Network
from valleyfill_core.transformer.ratings import Ratings
from valleyfill_core.wiring import PHASES, Place

SLOTS = 4


def site(random):
    """Three nested circuits, whose base loads may be unbalanced, feed in, or be too much."""
    circuits = {
        "root": Circuit(None, 60, random.choice([None, 35]), bool(random.integers(2))),
        "hall": Circuit("root", 40, None, bool(random.integers(2))),
        "pod": Circuit("hall", random.choice([None, 20]), random.choice([None, 9])),
    }
    low, high = [(0, 0), (0, 3), (-3, 3), (-4, 0), (-9, 9)][random.integers(5)]
    lines = random.choice([1, 3, 3])
    own_kw = {name: random.uniform(low, high, (SLOTS, lines)) * np.ones(3) for name in circuits}
    return Network(circuits), own_kw


def filled_kw(ratings, places, random):
    """Each takes some of what is left to it, and then each takes all."""
    headroom_w, drawn_w = np.maximum(0, ratings.room_w), dict.fromkeys(places, 0)
    for most in (False, True):
        for place in places:
            weights = ratings.weights(place)
            watts = free_w(headroom_w, weights) * (1 if most else random.random(SLOTS))
            headroom_w = np.maximum(0, headroom_w - watts[:, None] * weights)
            drawn_w[place] = drawn_w[place] + watts
    return {place: watts / 1000 for place, watts in drawn_w.items()}


@pytest.mark.parametrize("only_in_use", [True, False])
def test_powers_within_the_rows_and_any_lower_ones_keep_every_rating(only_in_use):
    uses = []
    for seed in range(150):
        random = np.random.default_rng(seed)
        network, own_kw = site(random)
        in_use = random.choice(PHASES, random.integers(1, 4)).tolist()
        ratings = Ratings(None, network, own_kw, in_use)
        ways = random.choice(in_use if only_in_use else PHASES, random.integers(1, 5)).tolist()
        places = [Place(str(random.choice([*network.circuits])), phases) for phases in ways]
        drawn_kw = filled_kw(ratings, places, random)
        for shares in np.ones(4), random.random(4), random.integers(2, size=4):
            for slot in range(SLOTS):
                base_kw = {name: kw[slot] for name, kw in own_kw.items()}
                evs = [
                    (p, kw[slot] * s) for (p, kw), s in zip(drawn_kw.items(), shares, strict=False)
                ]
                uses.append(highest_use(network, base_kw, evs))
                assert uses[-1] <= 1.0001, f"seed {seed}"
    assert np.mean(np.array(uses) > 0.99) > 0.2, "the ratings were hardly ever reached"


def free_kw(base_kw, phases, in_use, delta_primary=False):
    network = Network({"root": Circuit(amps=50, delta_primary=delta_primary)})
    ratings = Ratings(None, network, {"root": np.array([base_kw], dtype=float)}, in_use)
    return network, free_w(ratings.room_w, ratings.weights(Place("root", phases)))[0] / 1000


@pytest.mark.parametrize("delta_primary", [False, True])
@pytest.mark.parametrize("base_kw", [(0, 0, 0), (4, 4, 4), (1, 6, 3), (-5, -5, -5)])
@pytest.mark.parametrize("phases", ["L1L2L3", "L1", "L3"])
def test_balanced_and_single_phase_use_get_99_percent_of_a_rating(phases, base_kw, delta_primary):
    for in_use in [phases], ["L1", "L2", "L3", "L1L2L3"], PHASES:
        network, kw = free_kw(base_kw, phases, in_use, delta_primary)
        assert 0.99 < highest_use(network, {"root": base_kw}, [(("root", phases), kw)]) <= 1


@pytest.mark.parametrize("base_kw", [(12, 0, 0), (-12, 0, 0)])
def test_a_line_that_the_base_load_overloads_takes_no_car_and_the_others_do(base_kw):
    assert free_kw(base_kw, "L1", ["L1", "L2"])[1] <= 0
    assert free_kw(base_kw, "L2", ["L1", "L2"])[1] == 11.5


def test_feed_in_leaves_no_false_room_for_phases_that_are_not_in_use():
    network, kw = free_kw((-11, -11, -11), "L1-L2", ["L1L2L3"])
    assert kw > 0 and highest_use(network, {"root": (-11,) * 3}, [(("root", "L1-L2"), kw)]) <= 1


def test_the_rows_that_a_negotiation_leaves_out_never_bind():
    random, dropped = np.random.default_rng(0), 0
    for _ in range(40):
        network, own_kw = site(random)
        places = [Place(name, random.choice(PHASES)) for name in network.circuits]
        ratings = Ratings(None, network, own_kw, {place.phases for place in places})
        limits = ratings.limits(ratings.room_w, dict.fromkeys(places, 1e9))
        dropped += len(ratings.rows) - limits.room_w.shape[1]
        every_w, kept_w = np.maximum(0, ratings.room_w), limits.room_w
        for number, place in enumerate(places):
            left_w = free_w(every_w, ratings.weights(place))
            assert limits.free_w(kept_w, number).tolist() == left_w.tolist()
            watts = np.floor(left_w * random.random(SLOTS))[:, None]
            every_w = every_w - watts * ratings.weights(place)
            kept_w = kept_w - watts * limits.weights[number]
    assert dropped
