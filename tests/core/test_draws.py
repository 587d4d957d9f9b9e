"""Draws that depend on a seed and an id alone."""

import numpy as np
from scipy.stats import kstest

from valleyfill_core import draws

KEYS = draws.keys(f"ev{number}" for number in range(5000))


def test_draws_are_uniform_over_evs_and_over_rounds():
    assert kstest(draws.uniform(KEYS, draws.derive(1, 1)), "uniform").pvalue > 0.01
    rounds = [draws.uniform(KEYS[:1], draws.derive(1, number))[0] for number in range(1000)]
    assert kstest(rounds, "uniform").pvalue > 0.01


def test_neighbouring_seeds_rounds_and_ids_are_unrelated():
    seeds = [0, 1, draws.derive(0, 1), draws.derive(0, 2), draws.derive(1, 1)]
    rows = [draws.uniform(KEYS, seed) for seed in seeds]
    correlations = np.corrcoef([*rows, np.roll(rows[0], 1)])
    assert np.abs(correlations - np.eye(6)).max() < 0.05


def test_a_draw_depends_on_the_id_and_not_on_its_place():
    assert draws.uniform(draws.keys(["ev7"]), 9)[0] == draws.uniform(KEYS, 9)[7]


def test_any_integer_is_a_seed_and_no_two_uses_collide():
    seeds = {draws.derive(*use) for use in [(1, 23), (12, 3), (-1, 23), (2**80, 0)]}
    assert len({draws.uniform(KEYS[:1], seed)[0] for seed in seeds}) == 4
