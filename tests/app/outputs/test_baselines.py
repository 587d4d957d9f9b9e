from dataclasses import replace
from random import Random

import numpy as np

from tests.app.outputs.synthetic import MIDNIGHT, ev
from valleyfill.outputs.baselines import Windows, on_arrival_kw, random_start_kw
from valleyfill_core.grid import Grid
from valleyfill_core.request import Curve
from valleyfill_core.shape import Shapes, window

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


def test_the_arrays_are_the_windows_that_each_ev_works_out():
    random, requests = Random(0), []
    for number in range(5000):
        plug_in_h = random.choice([random.uniform(-1, 3), random.randrange(8) / 4])
        stay_h = random.choice([random.uniform(0, 3), random.randrange(8) / 4])
        power_kw = random.choice([0.001, 3.3, 7.2, random.uniform(1, 350)])
        hours = random.choice([random.uniform(0, 2), random.randrange(8) / 4, 1e-8, 1e-12])
        request = ev(str(number), plug_in_h, plug_in_h + stay_h, power_kw * hours, power_kw)
        extra = random.choice([{}, {}, {"curve": Curve((1, 7, 7, 2), 600)}, {"start_delay_s": 600}])
        requests.append(replace(request, **extra))
    windows, each = Windows(requests, GRID), [window(request, GRID) for request in requests]
    assert windows.first.tolist() == [fitted.first for fitted in each]
    assert windows.last.tolist() == [fitted.last for fitted in each]
    np.testing.assert_allclose(windows.energy_kwh, [fitted.energy_kwh for fitted in each])
    for name, column in vars(Shapes([fitted.shape for fitted in each])).items():
        np.testing.assert_array_equal(getattr(windows.shapes, name), column, err_msg=name)
