"""The default horizon, on synthetic files."""

import pytest

from tests.app.inputs.clock import grid, hourly, utc
from valleyfill.errors import InputError
from valleyfill.inputs import choose_horizon
from valleyfill_core.request import Request

TWO_DAYS, WEEK = hourly([1] * 48), hourly([1] * 168)  # From 2024-03-15.


def stay(plug_in: str, deadline: str) -> Request:
    return Request("a", utc(f"2024-03-{plug_in}"), utc(f"2024-03-{deadline}"), 5, 7)


EVENING = [stay("17T09:00", "18T23:05"), stay("16T18:07", "16T22:00")]


@pytest.mark.parametrize(
    ("base", "requests", "flags", "first", "slots", "warning"),
    [
        (TWO_DAYS, EVENING, {}, "15T00:00", 192, None),
        (TWO_DAYS, [], {"start": "16T12:05"}, "16T12:05", 47, None),
        (TWO_DAYS, [], {"hours": 6.1}, "15T00:00", 24, "cut to 24 whole slots"),
        (TWO_DAYS, [stay("16T09:00", "17T07:00")], {}, "15T00:00", 192, "1 EV due later"),
        (WEEK, EVENING, {}, "16T18:00", 96, None),
        (WEEK, EVENING, {"start": "19T00:00", "hours": 72}, "19T00:00", 288, None),
        (WEEK, [], {}, "15T00:00", 96, "--start"),
        (WEEK, [stay("21T18:00", "21T22:00")], {}, "21T18:00", 24, "after 6 h"),
        (WEEK, [stay("01T18:00", "01T22:00"), *EVENING], {}, "16T18:00", 96, "lies before"),
        (WEEK, EVENING, {"replay": True}, "16T18:00", 213, None),
        (WEEK, [stay("14T18:00", "30T00:00")], {"replay": True}, "15T00:00", 672, "ends at"),
        ("time,kw\n00:00,1\n12:00,2", EVENING, {}, "16T18:00", 96, None),
    ],
    ids=range(12),
)
def test_the_horizon(series, base, requests, flags, first, slots, warning):
    start = utc(f"2024-03-{flags['start']}") if "start" in flags else None
    horizon, warnings = choose_horizon(
        series(base), requests, start, flags.get("hours"), 15, flags.get("replay", False)
    )
    assert horizon == grid(f"2024-03-{first}", slots, minutes=15)
    assert warning in warnings[-1] if warning else warnings == []


def test_slots_sit_on_the_files_steps_or_else_on_round_times(series):
    base = series(hourly([1] * 100, "2024-03-15T00:30"))
    assert choose_horizon(base, EVENING, None, None, 60)[0] == grid("2024-03-16T17:30", 24)
    base = series("\n".join(["t,kw", *(f"2024-03-15 08:{minute:02},1" for minute in range(7, 50))]))
    assert choose_horizon(base, [], None, None, 15)[0] == grid("2024-03-15T08:15", 2, minutes=15)


def test_only_a_replay_may_have_more_slots_than_a_negotiation(series):
    assert choose_horizon(series(WEEK), [], None, 168, 1, replay=True)[0].slots == 10_080
    with pytest.raises(InputError, match="10,080 slots"):
        choose_horizon(series(WEEK), [], None, 168, 1)


@pytest.mark.parametrize(
    ("requests", "start", "hours", "minutes", "message"),
    [
        ([], None, None, 0, "--slot-minutes"),
        ([], None, None, 100, "--slot-minutes"),
        ([], None, float("nan"), 15, "--hours"),
        ([], None, 0.1, 15, "shorter than one slot"),
        ([], utc("2025-01-01"), None, 15, "--start 2025-01-01T00:00.* lies outside"),
        ([stay("01T18:00", "01T22:00")], None, None, 15, "no EV is plugged in during"),
    ],
)
def test_a_horizon_that_cannot_be(series, requests, start, hours, minutes, message):
    with pytest.raises(InputError, match=message):
        choose_horizon(series(WEEK), requests, start, hours, minutes)
