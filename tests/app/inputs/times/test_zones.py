"""Zones and clock changes, on synthetic files."""

import os
import subprocess
import sys
from datetime import datetime, timedelta

import pytest

from tests.app.inputs.clock import grid, utc
from valleyfill.errors import InputError
from valleyfill.inputs import TimeOptions, choose_horizon, parse_time, parse_zone

PARIS = TimeOptions(parse_zone("Europe/Paris"))


def test_a_deadline_follows_the_clock_change(fleet):
    file = fleet(
        """
        ev_id,plug_in,deadline,energy_kwh,power_kw
        a,2020-10-24 18:00,2020-10-24 23:00,5,7
        b,2020-10-24 18:00,2020-10-25 23:00,5,7
        """,
        tz="Europe/Paris",
    )
    expected = [utc("2020-10-24T21:00"), utc("2020-10-25T22:00")]
    assert [request.deadline for request in file.requests] == expected
    assert [parse_time(f"2020-10-{day} 23:00", PARIS) for day in (24, 25)] == expected


def test_a_price_band_follows_the_clock_on_a_day_of_100_slots(series):
    day = series("time,kw\n2026-04-05 00:00,1\n2026-04-05 18:00,2", tz="Australia/Sydney")
    assert day.series.edges_s[1] == utc("2026-04-05T08:00").timestamp()
    hours = "\n".join(f"2026-04-05 {hour}:00,1" for hour in [0, 1, 2, *range(2, 24)])
    horizon, _ = choose_horizon(series(f"t,kw\n{hours}", tz="Australia/Sydney"), [], None, None, 15)
    assert horizon.slots == 100
    prices = series("time,price\n00:00,1\n18:00,2", "prices", tz="Australia/Sydney").on(horizon)[0]
    assert horizon.time_s(int(prices.argmax())) == utc("2026-04-05T08:00").timestamp()


def test_the_hosts_zone_changes_nothing_and_no_heavy_library_is_loaded():
    script = (
        "import sys; from valleyfill.inputs import *\n"
        "for text in '2024-10-24T05:30+02:00', '2024-10-24T03:30':\n"
        "    print(parse_time(text, TimeOptions()).timestamp())\n"
        "assert 'openpyxl' not in sys.modules"
    )
    environment = os.environ | {"TZ": "America/New_York"}
    output = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert list(map(float, output.split())) == [utc("2024-10-24T03:30").timestamp()] * 2


def night(date: str, clocks: str) -> list[str]:
    return [f"{date} {clock},{kw}" for kw, clock in enumerate(clocks.split())]


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(
    ("rows", "labels", "start"),
    [
        (night("2024-10-27", "1:30 2:00 2:30 2:00 2:30 3:00 3:30"), None, "2024-10-26T23:30"),
        (night("2024-10-27", "2:00 2:30 2:00 2:30 3:00 3:30 4:00"), "end", "2024-10-26T23:30"),
        (night("2024-10-27", "2:00 2:30 3:00 2:30 3:00 3:30 4:00"), "end", "2024-10-26T23:30"),
        (night("2024-03-31", "0:30 1:00 1:30 3:00 3:30 4:00 4:30"), None, "2024-03-30T23:30"),
        (night("2024-03-31", "1:00 1:30 3:00 3:30 4:00 4:30 5:00"), "end", "2024-03-30T23:30"),
        (night("2024-03-31", "1:00 1:30 2:00 3:30 4:00 4:30 5:00"), "end", "2024-03-30T23:30"),
    ],
)
def test_the_repeated_and_the_skipped_hour(series, rows, labels, start, direction):
    file = series("\n".join(["time,kw", *rows[::direction]]), tz="Europe/Berlin", labels=labels)
    values, warnings = file.on(grid(start, 7, minutes=30))
    assert (values.tolist(), warnings) == (list(range(7)), [])


def test_a_repeated_hour_in_rows_of_no_order_is_doubted(series):
    rows = night("2024-10-27", "4:00 2:00 0:00 5:00 2:00 3:00 1:00")
    assert "no order" in series("\n".join(["time,kw", *rows]), tz="Europe/Berlin").warnings[0]


def test_a_value_in_the_skipped_hour_casts_doubt_on_the_zone(series):
    rows = night("2024-03-31", "0:00 1:00 2:00 3:00")
    file = series("\n".join(["time,kw", *rows]), tz="Europe/Berlin")
    assert file.series.values.tolist() == [0, 1, 3]
    assert "line 4" in file.warnings[0]
    assert "--tz +01:00" in file.warnings[0]


def test_a_stay_across_the_repeated_hour(fleet):
    file = fleet("plug_in,deadline,kwh,kw\n2024-10-27 02:40,2024-10-27 02:10,1,7", tz="Europe/Oslo")
    (request,) = file.requests
    assert (request.plug_in, request.deadline) == (utc("2024-10-27T00:40"), utc("2024-10-27T01:10"))
    assert "clock change" in file.warnings[0]


def test_the_header_places_the_times_and_the_flag_the_results(series):
    file = series("Time (CET/CEST),kw\n2024-07-01 02:00,1\n2024-07-01 03:00,2", tz="Asia/Tokyo")
    assert file.series.edges_s[0] == utc("2024-07-01T00:00").timestamp()
    assert str(file.zone) == "Asia/Tokyo"


def test_without_a_zone_results_take_the_files_offset(series):
    file = series("time,kw\n2024-07-01T02:00+05:30,1\n2024-07-01T03:00+05:30,2")
    assert file.zone.utcoffset(None) == timedelta(hours=5.5)


@pytest.mark.parametrize("header", ["Est. arrival", "arrival west gate"])
def test_ordinary_words_name_no_zone(fleet, header):
    file = fleet(f"{header},deadline,kwh,kw\n2024-07-01 02:00,2024-07-01 05:00,1,7")
    assert file.requests[0].plug_in == utc("2024-07-01T02:00")


@pytest.mark.parametrize(
    ("name", "hours_in_july"),
    [("europe/oslo", 2), ("UTC", 0), ("CET", 2), ("+01:00", 1), ("UTC-5", -5), ("Etc/GMT-1", 1)],
)
def test_zone_names(name, hours_in_july):
    july = datetime(2024, 7, 1, tzinfo=parse_zone(name))
    assert july.utcoffset() == timedelta(hours=hours_in_july)


@pytest.mark.parametrize("name", ["", "Mars/Olympus", "Europe", "localtime", "../x", "+25:00"])
def test_what_is_no_zone(name):
    with pytest.raises(InputError, match="not a time zone"):
        parse_zone(name)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2024-01-31", "2024-01-30T23:00"),
        ("31.01.2024 24:00", "2024-01-31T23:00"),
        ("1/31/2024 12:15 AM", "2024-01-30T23:15"),
        ("2024-01-31T18:00Z", "2024-01-31T18:00"),
        ("1706724000", "2024-01-31T18:00"),
    ],
)
def test_the_time_of_a_flag(text, expected):
    assert parse_time(text, PARIS) == utc(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("18:00", "not a date and time"),
        ("2024-02-30 10:00", "not a date and time"),
        ("2024-01-31 25:00", "not a date and time"),
        ("01/02/2024 10:00", "--date-order"),
        ("2024-03-31 02:30", "a clock change skips it"),
    ],
)
def test_what_is_no_time(text, message):
    with pytest.raises(InputError, match=message):
        parse_time(text, PARIS)
