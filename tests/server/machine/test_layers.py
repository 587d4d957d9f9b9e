"""Whose series stands when. The street's own limit is 100 kW, and it is hour 18."""

from contextlib import closing

import numpy as np
import pytest

from tests.street import HOUR_S, at, transformer, valley
from valleyfill_core.series import Daily, Series
from valleyfill_server.machine.layers import Source
from valleyfill_server.store import Store

NOW_S = at(18).timestamp()


def hourly(hour, *values):
    return Series(at(hour).timestamp() + HOUR_S * np.arange(len(values) + 1.0), np.array(values))


def ordered(server, series, until=None):
    server.set_ordered({"limit": (series, at(until).timestamp() if until else np.inf)}, NOW_S)
    return server


def limits_kw(server, *hours):
    grid, limit_kw = server.outlook.grid, server.outlook.limit_kw
    return [limit_kw[grid.floor(at(hour).timestamp())] for hour in hours]


@pytest.fixture
def server():
    return transformer(NOW_S, valley(100))


def test_until_a_series_begins_what_stood_before_stands(server):
    ordered(ordered(server, hourly(18, 80.0)), hourly(24, 500.0))
    assert limits_kw(server, 18, 23.9, 24, 60) == [80, 80, 500, 500]


def test_so_it_does_for_a_file(server):
    server.set_given("limit", hourly(24, 500.0), Source(), NOW_S)
    assert limits_kw(server, 23.9, 24) == [100, 500]


def test_after_its_end_the_old_limit_returns_and_it_holds_for_each_slot_that_it_touches(server):
    ordered(server, hourly(20.1, 70.0), until=21.1)
    assert limits_kw(server, 19.9, 20, 21.2, 21.25) == [100, 70, 70, 100]
    assert server.outlook.guessed == ()


def test_a_higher_limit_holds_only_for_whole_slots(server):
    ordered(server, hourly(20.1, 170.0), until=21.1)
    assert limits_kw(server, 20, 20.25, 20.9, 21) == [100, 170, 170, 100]


def test_where_there_was_no_limit_there_is_none_outside_the_operator_s():
    server = ordered(transformer(NOW_S), hourly(20, 70.0), until=21)
    assert limits_kw(server, 19, 20, 21) == [np.inf, 70, np.inf]
    server.advance(at(21).timestamp())
    assert server.outlook.limit_kw is None


def test_a_file_that_is_only_touched_leaves_the_operator_s_limit(server):
    ordered(server, hourly(18, 72.0)).set_given("limit", Daily.constant(100), Source(), NOW_S)
    assert limits_kw(server, 18, 40) == [72, 72]


def test_a_changed_file_replaces_it_unless_it_has_an_end(server):
    ordered(ordered(server, hourly(18, 72.0)), hourly(20, 50.0), until=21)
    server.set_given("limit", Daily.constant(150), Source(), NOW_S)
    assert limits_kw(server, 18, 20, 21) == [150, 50, 150]


def test_all_of_it_survives_a_restart(server):
    ordered(ordered(server, hourly(24, 500.0)), hourly(20, 50.0), until=21)
    with closing(Store(":memory:", "live")) as store:
        store.save(server.unsaved())
        again = transformer(NOW_S, valley(100), store.load())
        assert limits_kw(again, 18, 20, 21, 24) == [100, 50, 100, 500]
        assert transformer(NOW_S, valley(), store.load()).outlook.limit_kw is None


def test_series_that_will_never_show_again_are_dropped(server):
    for limit_kw in range(50):
        ordered(server, hourly(17, float(limit_kw)))
    assert len(server.forecast.layers["limit"].layers) == 2
