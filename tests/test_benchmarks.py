"""The yardsticks of the benchmarks, on cases small enough to work out by hand."""

from dataclasses import astuple

import numpy as np
import pytest

from benchmarks.bounds import Bounds
from benchmarks.sharing import score
from tests.street import HOUR_S, MIDNIGHT_S, at, request
from valleyfill_client import Plan, Status
from valleyfill_core.grid import Grid

GRID, BASE_KW = Grid(MIDNIGHT_S, HOUR_S, 3), np.array([1.0, 2, 3])


def test_the_bounds_heed_the_stays():
    bounds = Bounds(GRID, BASE_KW, [request("a", 0, 1.5, 9), request("b", 0, 3, 3)])
    assert bounds.fits_kwh.tolist() == [7, 3]
    assert bounds.lowest_peak_kw() == pytest.approx(8)
    assert bounds.most_energy_share(4) == pytest.approx(0.6)
    assert bounds.best_lowest_share(4) == pytest.approx(3 / 7)


def test_a_score_is_that_of_the_power_drawn():
    def plan(*entries):
        profile = tuple((at(hour), kw) for hour, kw in entries)
        return Plan("a", Status.CURTAILED, None, None, 7, 0, 0, profile=profile)

    plans = [plan((0, 2), (1, 6), (1.5, 0)), plan((1.5, 4), (2, 0)), plan()]
    found = score(plans, GRID, BASE_KW, np.array([5.0, 4, 1]))
    assert astuple(found) == pytest.approx((0.7, 0, 1, 1.5, 8))
