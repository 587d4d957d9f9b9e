"""The built-in objective."""

import numpy as np
import pytest

from valleyfill_core.cost import Quadratic, price_tilt_kw

PRICES = np.array([5.0, 0, -40, -10])
RESIDUAL_KW = np.array([13.0, 7, 13, 7])


def test_value_gradient_and_curvature_belong_together():
    cost = Quadratic(np.array([1.0, 2, 3, 4]), PRICES)
    step = np.array([0.5, -2, 3, 1])
    rise = cost.gradient(RESIDUAL_KW) @ step + cost.curvature / 2 * step @ step
    assert cost.value(RESIDUAL_KW + step) - cost.value(RESIDUAL_KW) == pytest.approx(rise)


@pytest.mark.parametrize(("weight", "odds"), [(0, 0), (0.5, 1), (0.75, 3), (1, 10_000)])
def test_the_weight_sets_how_much_load_a_spread_of_prices_is_worth(weight, odds):
    tilt_kw = price_tilt_kw(PRICES, weight, RESIDUAL_KW, ev_mean_kw=4)
    assert tilt_kw.std() == pytest.approx(odds * 5)
    assert (np.diff(tilt_kw[PRICES.argsort()]) >= 0).all()


@pytest.mark.parametrize("price", [0, 0.1, -3e9])
def test_one_price_for_all_slots_tilts_nothing(price):
    assert not price_tilt_kw(np.full(3, price), 1, RESIDUAL_KW[:3], 4).any()
