"""Series on a slot grid."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.core.literal import quick
from valleyfill_core.grid import Grid
from valleyfill_core.series import DAY_S, Daily, Series

BERLIN = ZoneInfo("Europe/Berlin")


def series(edges_s, values):
    return Series(np.array(edges_s, dtype=float), np.array(values, dtype=float))


def hours_from(year, month, day, count, zone=BERLIN):
    return Grid(int(datetime(year, month, day, tzinfo=zone).timestamp()), 3600, count)


def hour_of_day(zone):
    return Daily(np.arange(25) * 3600.0, np.arange(24.0), zone)


@quick
@given(
    st.lists(st.tuples(st.integers(1, 40), st.floats(-9, 9) | st.just(np.nan)), min_size=1),
    st.integers(-20, 60),
    st.integers(1, 25),
)
def test_a_slot_holds_the_mean_of_its_seconds(rows, origin_s, slot_s):
    lengths_s, values = zip(*rows, strict=True)
    seconds = np.r_[np.full(20, np.nan), np.repeat(values, lengths_s), np.full(300, np.nan)]
    expected = seconds[20 + origin_s :][: 6 * slot_s].reshape(6, slot_s).mean(axis=1)
    found = series(np.cumsum([0, *lengths_s]), values).on(Grid(origin_s, slot_s, 6))
    assert found == pytest.approx(expected, nan_ok=True, abs=1e-12)


def test_prices_of_both_signs_average_out():
    assert series([0, 1800, 3600], [-0.44, 1.54]).on(Grid(0, 2400, 1)) == pytest.approx([0.055])


@pytest.mark.parametrize(
    ("day", "expected"),
    [((2025, 3, 30), [0, 1, 3, 4]), ((2025, 10, 26), [0, 1, 2, 2, 3])],
    ids=["an hour is skipped", "an hour is repeated"],
)
def test_a_daily_profile_follows_the_clock_change(day, expected):
    assert hour_of_day(BERLIN).on(hours_from(*day, len(expected))) == pytest.approx(expected)


def test_a_slot_may_straddle_midnight_in_a_zone_with_an_odd_offset():
    grid = hours_from(2025, 1, 1, 20, UTC)  # Midnight in Nepal is at 18:15.
    assert hour_of_day(ZoneInfo("Asia/Kathmandu")).on(grid)[17:] == pytest.approx(
        [22.75, 23 / 4, 0.75]
    )


def test_the_last_day_repeats_by_the_clock_across_a_change():
    before = series(hours_from(2025, 3, 28, 48).edges_s(), np.arange(48))
    assert before.last_day(BERLIN).on(hours_from(2025, 3, 31, 24)) == pytest.approx(range(24, 48))


def test_hours_that_the_last_day_lacks_take_its_mean():
    day = series([0, 3600, 7200], [2, 4]).last_day(UTC)
    assert day.on(Grid(5 * DAY_S, 3600, 4)) == pytest.approx([2, 4, 3, 3])


def test_a_last_day_without_data_repeats_what_came_before():
    day = series([0, 3600, 3 * DAY_S], [2, np.nan]).last_day(UTC)
    assert day.on(Grid(5 * DAY_S, 3600, 2)) == pytest.approx([2, 2])
