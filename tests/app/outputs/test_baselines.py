from dataclasses import replace

import numpy as np

from tests.app.outputs.synthetic import MIDNIGHT, ev
from valleyfill.outputs.baselines import Baselines
from valleyfill_core.grid import Grid
from valleyfill_core.request import Curve

GRID = Grid(int(MIDNIGHT.timestamp()), 900, 8)


def test_on_arrival_begins_at_the_next_slot_and_ends_at_the_deadline():
    requests = [ev("a", 0.1, 2, 1.5), ev("short", 1, 1.6, 9), ev("no time", 1.9, 2, 1)]
    assert Baselines(requests, GRID).on_arrival_kw.tolist() == [0, 4, 2, 0, 4, 4, 0, 0]


def test_random_starts_cover_the_whole_window_evenly_and_follow_the_seed():
    requests = [ev(str(n), 0.5, 1.5) for n in range(2000)]
    load_kw = Baselines(requests, GRID, seed=1).random_start_kw
    np.testing.assert_allclose(load_kw, [0, 0, 2000, 2000, 2000, 2000, 0, 0], rtol=0.15)
    assert load_kw.sum() == 8000
    assert load_kw.tolist() == Baselines(requests, GRID, seed=1).random_start_kw.tolist()
    assert load_kw.tolist() != Baselines(requests, GRID, seed=2).random_start_kw.tolist()


def test_a_curve_and_a_start_delay_count_as_the_ev_counts_them():
    curved = replace(ev("curved", 0, 2, 1.5), curve=Curve((4, 2), 900))
    delayed = replace(ev("delayed", 1, 1.5, 9), start_delay_s=900)
    baselines = Baselines([curved, delayed], GRID)
    assert baselines.energy_kwh.tolist() == [1.5, 1]
    assert baselines.on_arrival_kw.tolist() == [4, 2, 0, 0, 4, 0, 0, 0]
