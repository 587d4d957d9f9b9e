import numpy as np

from tests.app.outputs.synthetic import MIDNIGHT, ev
from valleyfill.baselines import Windows, on_arrival_kw, random_start_kw
from valleyfill_core.grid import Grid

GRID = Grid(int(MIDNIGHT.timestamp()), 900, 8)


def test_on_arrival_begins_at_the_next_slot_and_ends_at_the_deadline():
    requests = [ev("a", 0.1, 2, 1.5), ev("short", 1, 1.6, 9), ev("no time", 1.9, 2, 1)]
    assert on_arrival_kw(Windows(requests, GRID)).tolist() == [0, 4, 2, 0, 4, 4, 0, 0]


def test_random_starts_cover_the_whole_window_evenly_and_follow_the_seed():
    windows = Windows([ev(str(n), 0.5, 1.5) for n in range(2000)], GRID)
    load_kw = random_start_kw(windows, seed=1)
    np.testing.assert_allclose(load_kw, [0, 0, 2000, 2000, 2000, 2000, 0, 0], rtol=0.15)
    assert load_kw.sum() == 8000
    assert load_kw.tolist() == random_start_kw(windows, seed=1).tolist()
    assert load_kw.tolist() != random_start_kw(windows, seed=2).tolist()
