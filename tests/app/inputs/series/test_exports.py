"""The kinds of file that portals and meters export. All data is synthetic."""

from datetime import timedelta, timezone

import pytest

from tests.app.inputs.clock import grid, hourly
from valleyfill.case import Sources, read_case
from valleyfill.errors import InputError

DAY = "2024-03-15T00:00"


def values(file, start=DAY, slots=4, minutes=60):
    return pytest.approx(file.on(grid(start, slots, minutes))[0].tolist())


@pytest.mark.parametrize("cell", ["(0.5)", "0.5-", "($0.5)", "$(0.5)", "–0.5", "0.5- €"])
def test_ways_to_write_a_negative_price(series, cell):
    assert values(series(hourly([1, cell, 3, 4], header="time,price"), "prices")) == [1, -0.5, 3, 4]


@pytest.mark.parametrize("cell", [-9999, -999.9, 99999, 65535, "unavailable"])
def test_no_reading_is_a_gap(series, cell):
    file = series(hourly([1, cell, 3, 4]))
    assert values(file) == [1, 2, 3, 4]
    assert "filled 1 short gap" in file.warnings[0]


def test_nines_among_their_like_are_a_value(series):
    assert values(series(hourly([9000, 9999, 9500, 9000]))) == [9000, 9999, 9500, 9000]


def test_a_price_without_a_unit_is_doubted(series):
    text = hourly([900, 800, 700, 600], header="time,SpotPrice")
    file = series(text, "prices")
    assert "assumed" in file.understood
    assert "--price-unit" in file.warnings[0]
    assert values(series(text, "prices", unit="MWh")) == [0.9, 0.8, 0.7, 0.6]


@pytest.mark.parametrize("zone", ["+01:00 CET", " CET +0100", "+01:00 Europe/Oslo", " CET (UTC+1)"])
def test_a_zones_name_beside_its_offset(series, zone):
    rows = [f"2024-03-15 0{n}:00:00{zone},{n}" for n in range(1, 5)]
    assert values(series("\n".join(["time,kw", *rows]))) == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("time,kw", "2024-03-15 Kl. {0:02}-{1:02},{1}"),
        ("date,hours,kw", "2024-03-15,{0:02} - {1:02},{1}"),
        ("TIME,kw", "{0},{1}"),
        ("hour,kw", "{1},{1}"),
        ("date,hour,kw", "2024-03-15,{1},{1}"),
        ("Data,Ora,kw", "20240315,{1},{1}"),
        ("date,period,kw", "2024-03-15,{1},{1}"),
        ("date,time,kw", "2024-03-15,{0}00,{1}"),
        ("period,kWh", "2024-03-15 {0:02}:00:00 to 2024-03-15 {1:02}:00:00,{1}"),
    ],
)
def test_hours_as_numbers_and_ranges(series, header, row):
    file = series("\n".join([header, *(row.format(n, n + 1) for n in range(24))]))
    assert values(file, slots=24) == list(range(1, 25))


@pytest.mark.parametrize(
    ("name", "day", "start", "numbers", "minutes"),
    [
        ("SETTLEMENT_PERIOD", "2024-03-31", "2024-03-31T00:00", range(1, 47), 30),
        ("SETTLEMENT_PERIOD", "2024-10-27", "2024-10-26T23:00", range(1, 51), 30),
        ("SETTLEMENT_PERIOD", "2024-06-14", "2024-06-14T17:00", range(37, 41), 30),
        ("Hour", "2024-10-27", "2024-10-26T23:00", range(1, 26), 60),
        ("Hour", "2024-03-31", "2024-03-31T00:00", range(1, 24), 60),
        ("Hour Ending", "2024-03-31", "2024-03-31T00:00", [1, *range(3, 25)], 60),
    ],
)
def test_periods_through_a_clock_change(series, name, day, start, numbers, minutes):
    rows = [f"{day},{n},{n}" for n in numbers]
    file = series("\n".join([f"date,{name},kw", *rows]), tz="Europe/London")
    assert (values(file, start, len(rows), minutes), file.warnings) == (list(numbers), [])


@pytest.mark.parametrize("minute", ["00", "07"])
def test_two_sensors_are_never_mixed(series, minute):
    rows = [f"grid,{n + 1}000,2024-03-15T0{n}:00Z" for n in range(4)]
    rows += [f"solar,5,2024-03-15T0{n}:{minute}Z" for n in range(4)]
    text = "\n".join(["entity_id,state,last_changed", *rows])
    with pytest.raises(InputError, match=r"--base-unit.*entity_id.*--base-where"):
        series(text)
    assert values(series(text, unit="W", where=(("entity_id", "grid"),))) == [1, 2, 3, 4]


def test_some_words_choose_both_tariffs_and_a_cell_gives_the_unit(series):
    cells = [f"Import {when} (kW),{n}" for n, when in enumerate(["night", "night", "day", "day"])]
    header = "time,Read Type,Read Value"
    text = hourly(cells, header=header) + hourly(["Export (kW),9"] * 4, header="")
    assert values(series(text, where=(("read type", "import"),))) == [0, 1, 2, 3]
    assert "another tariff" in series(text, where=(("read type", "import day"),)).warnings[0]


def test_tariffs_and_feed_in(series):
    header = "time,Import T1 kWh,Import T2 kWh,Export kWh"
    text = hourly(["5,,1", "3,,0", ",2,0", ",1,0"], header=header)
    file = series(text, column="Import T1", add=("Import T2",), subtract=("Export",))
    assert (values(file), file.warnings) == ([4, 3, 2, 1], [])
    warnings = " ".join(series(text, column="Import T1").warnings)
    assert '--base-add "Import T2 kWh"' in warnings
    assert '--base-subtract "Export kWh"' in warnings


@pytest.mark.parametrize(
    ("totals", "kw"),
    [
        ([7000, 7004, 7007, 7009, 7010], [4, 3, 2, 1]),
        ([7000, 7004, "", 7010, 7011], [4, 3, 3, 1]),
        ([7000, 7004, 0, 7010, 7011, 7012], [4, 3, 3, 1]),
        ([7000, 7004, 7007, 0, 1, 2], [4, 3, 2, 1]),
    ],
)
def test_a_running_total_is_known_by_its_values(series, totals, kw):
    text = hourly(totals, header="time,Import kWh")
    assert values(series(text)) == kw
    assert "running total" in series(text).understood
    assert series(text, cumulative=False).series.values[0] == 7000


def test_a_meter_column_shows_that_times_mark_the_end(series):
    text = hourly(["100,9", "101,1", "103,2", "106,3", "110,4"], header="time,Meter reading,kWh")
    assert values(series(text, column="kWh")) == [1, 2, 3, 4]


def test_the_australian_market_labels_the_end(series):
    text = hourly([9, 1, 2, 3, 4], header="SETTLEMENTDATE,RRP")
    assert values(series(text, "prices")) == [1, 2, 3, 4]


def test_a_sensor_that_is_mostly_unavailable_is_still_a_number(series):
    file = series(hourly([1, "unavailable", "unknown", 4, "unavailable"]))
    assert values(file) == [1, 2, 3, 4]


def test_zones_that_differ_are_warned_of(write):
    base = write(hourly([1, 2, 3, 4]).replace("+00:00", "+01:00"), "base.csv")
    fleet = write("plug_in,deadline,energy_kwh,power_kw\n2024-03-15 00:00,2024-03-15 02:00,1,1")
    (warning,) = read_case(Sources(files={"base": base}, fleet=fleet)).warnings
    assert "zones differ" in warning
    zone = timezone(timedelta(hours=1))
    assert not read_case(Sources(files={"base": base}, fleet=fleet, fleet_zone=zone)).warnings
