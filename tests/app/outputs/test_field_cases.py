"""Requests and prices that users of other schedulers saw go wrong."""

import pytest

from tests.app.outputs.synthetic import at, ev, planned
from valleyfill.outputs import summarise


def test_a_request_that_cannot_fit_starts_at_once_and_says_what_is_missing():
    result = planned([1] * 48, [ev("late", 7.75, 8, 15, 11)])
    (plan,) = result.plans
    assert (plan.status, plan.start, plan.hold_until) == ("short", at(7.75), None)
    assert plan.short_kwh == pytest.approx(12.25)
    summary = summarise(result)
    assert summary["statuses"]["short"] == 1
    assert [cause["evs"] for cause in summary["short_through"].values()] == [0, 0]


@pytest.mark.parametrize("fee", [0, 100])
def test_cost_first_takes_the_lowest_price_whatever_its_sign(fee):
    prices = [price + fee for price in (5, 0, -40, -10)]
    result = planned([0, 0, 3, 0], [ev(deadline_h=1)], prices=prices, weight=1)
    assert result.plans[0].start == at(0.5)
    summary = summarise(result)
    assert (summary["energy_cost"], summary["on_arrival"]["energy_cost"]) == (fee - 40, fee + 5)


def test_the_mean_price_weighs_a_partial_slot_by_its_energy():
    result = planned([1] * 4, [ev("a", 0, 1, 4, 6)], prices=[-0.44, -0.44, 1.54, 1.54], weight=1)
    assert result.plans[0].start == at(0)
    assert summarise(result)["mean_price"] == pytest.approx(0.055)
