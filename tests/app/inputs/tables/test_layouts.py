"""One synthetic load in many layouts: 1.5, 1200 and -3 kW, hourly from 2024-03-15 12:00 UTC."""

import io
import zipfile
from datetime import date, datetime, time

import openpyxl
import pytest

from tests.app.inputs.clock import grid, hourly, utc
from valleyfill.errors import InputError
from valleyfill.inputs import TimeOptions, read_series
from valleyfill.inputs.tables import files

KW = [1.5, 1200, -3]
NOON = "2024-03-15T12:00"
CLEAN = hourly(KW, NOON)


def rows(header: str, row: str, values=KW, first: int = 12) -> str:
    """`row` is a template of the hour `h`, the next `n`, its 12-hour form `p`, and the value."""
    unix_s = int(utc("2024-03-15T00:00").timestamp())
    lines = [
        row.format(h=h, n=h + 1, p=(h - 1) % 12 + 1, v=value, unix=unix_s + 3600 * h)
        for h, value in enumerate(values, first)
    ]
    return "\n".join([header, *lines])


LAYOUTS = {
    "no offset": rows("time,kw", "2024-03-15 {h}:00,{v}"),
    "fractions of a second": rows("time,kw", "2024-03-15T{h}:00:00.000Z,{v}"),
    "basic ISO": rows("time,kw", "20240315T{h}0000Z,{v}"),
    "digits only": rows("Zeitstempel,kw", "20240315{h}00,{v}"),
    "digits to the hour": rows("time,kw", "20240315{h},{v}"),
    "offset of hours": rows("time,kw", "2024-03-15 {h}:00:00+01,{v}", first=13),
    "offset and place": rows("time,kw", "2024-03-15T{h}:00+01:00[Europe/Paris],{v}", first=13),
    "abbreviation": rows("time,kw", "2024-03-15 {h:02}:00 EDT,{v}", first=8),
    "AM and PM": rows("Time,Demand (kW)", "3/15/2024 {p}:00:00 PM,{v}"),
    "PM without minutes": rows("Time,Demand (kW)", '"Mar 15, 2024, {p} p.m.",{v}'),
    "short year": rows("Time,Demand (kW)", "15/03/24 {h}:00,{v}"),
    "named month": rows("Time,Demand (kW)", "15-MAR-2024 {h}:00,{v}"),
    "dots in the clock": rows("Aika;kW", "15.3.2024 {h}.00;{v}"),
    "GMT": rows("time,kw", '"Fri, 15 Mar 2024 {h}:00:00 GMT",{v}'),
    "Unix seconds": rows("timestamp,kw", "{unix},{v}"),
    "Unix milliseconds": rows("ts,kw", "{unix}000,{v}"),
    "spreadsheet days": "Date,kW\n45366.5,1.5\n45366.5416667,1200\n45366.5833333,-3",
    "date and time": rows("Date,Time,Load [kW]", "15/03/2024,{h}:00,{v}"),
    "date, from and to": rows("Datum;von;bis;Leistung in kW", "15.03.2024;{h}:00;{n}:00;{v}"),
    "date and hour": rows("Date,Hour,Load kW", "2024-03-15,{h},{v}"),
    "hour ending": rows("Date,Hour Ending,Load kW", "03/15/2024,{n}:00,{v}"),
    "date in parts": rows("Year,Month,Day,Hour,kW", "2024,3,15,{h},{v}"),
    "interval": rows("MTU (UTC),kW", "15/03/2024 {h}:00:00 - 15/03/2024 {n}:00:00,{v}"),
    "interval with abbreviations": rows(
        "MTU (CET/CEST),Area,kW",
        "15/03/2024 {h}:00 (CET) - 15/03/2024 {n}:00 (CET),CH,{v}",
        first=13,
    ),
    "ISO interval": rows("period,kW", "2024-03-15T{h}:00Z/2024-03-15T{n}:00Z,{v}"),
    "interval of clocks": rows("Date,Interval,kW", "2024-03-15,{h}:00-{n}:00,{v}"),
    "interval like an offset": rows("Interval,kW", "2024-03-15 {h}:00-{n}:00,{v}"),
    "inclusive ends": rows(
        "TYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST",
        "Electric usage,2024-03-15,{h}:00,{h}:59,{v},kWh,$0.10",
    ),
    "zone in the header": rows("Time (Europe/Oslo),kw", "2024-03-15 {h}:00,{v}", first=13),
    "offset in the header": rows("Date (GMT+2),kw", "2024-03-15 {h}:00,{v}", first=14),
    "zone in a column": rows("Time Stamp,Time Zone,kW", "03/15/2024 {h}:00,EDT,{v}", first=8),
    "zone and unit in the title": rows(
        "Meter;4711\nFrom;15.03.2024\nTime zone;CET\nUnit;kW\n\nTime;Value",
        "15.03.2024 {h}:00;{v}",
        first=13,
    ),
    "local beside UTC": rows(
        "local time,utc_timestamp,kw", "2024-03-15 {n}:00,2024-03-15 {h}:00,{v}"
    ),
    "a constant date beside": rows("exported,time,kw", "2024-04-01 09:00,2024-03-15 {h}:00,{v}"),
    "row of units": rows("Date,Load\n,Power (MW)", "2024-03-15 {h}:00,{v}", [0.0015, 1.2, -0.003]),
    "comments": rows("# made on 2024-04-01, by us\ntime,kw", "2024-03-15 {h}:00,{v}") + "\n# end",
    "index column": rows(",time,kw", "{h},2024-03-15 {h}:00,{v}"),
    "unnamed time": rows(",kw", "2024-03-15 {h}:00,{v}"),
    "other quantities": rows(
        "time,meter id,Voltage (V),Reactive power (kvar),activePowerW,Price (EUR/MWh)",
        "2024-03-15 {h}:00,7,230,4,{v},80",
        [1500, 1_200_000, -3000],
    ),
    "German numbers": rows("Zeit;kW", "15.03.2024 {h}:00;{v}", ["1,5", "1.200,0", "-3"]),
    "English numbers": rows("time,kw", '2024-03-15 {h}:00,"{v}"', ["1.5", "1,200", "-3"]),
    "French numbers": rows("t\tkW", "2024-03-15 {h}:00\t{v}", ["1,5", "1\u202f200", "−3,0"]),
    "Swiss numbers": rows("t|kW", "2024-03-15 {h}:00|{v}", ["1.5", "1'200", "-3"]),
    "units in the cells": rows("time,load", "2024-03-15 {h}:00,{v} kW"),
    "newest first": "\n".join(["time,kw", *CLEAN.split("\n")[:0:-1]]),
    "joined exports": CLEAN.replace("\n2024-03-15T14", "\ntime,kw\n2024-03-15T14"),
    "JSON": '{"data": [' + rows("", '{{"t": {unix}, "load": {{"kw": {v}}}}},')[:-1] + "]}",
    "JSON lines": rows("", '{{"time": "2024-03-15T{h}:00Z", "kw": {v}}}'),
    "JSON with a comment": rows("// synthetic", '{{"time": "2024-03-15T{h}:00Z", "kw": {v}}}'),
    "JSON columns": '{"unix_seconds": [1710504000, 1710507600, 1710511200], "kw": [1.5, 1200, -3]}',
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "old line ends": CLEAN.replace("\n", "\r").encode("utf-8-sig"),
}


def assert_is_the_load(file):
    assert file.series.edges_s.tolist() == grid(NOON, 3).edges_s().tolist()
    assert file.series.values == pytest.approx(KW)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_reads_as_the_clean_file(series, layout):
    file = series(LAYOUTS[layout])
    assert_is_the_load(file)
    assert file.warnings == []


def test_a_file_without_a_header_keeps_its_first_row(series):
    assert_is_the_load(series(CLEAN.partition("\n")[2], unit="kW"))


def test_a_total_is_left_out_with_a_warning(series):
    file = series(CLEAN + "\nTotal,1198.5")
    assert_is_the_load(file)
    assert 'line 5: left out "Total 1198.5"' in file.warnings[0]


def test_a_windows_code_page_is_read_with_a_warning(series):
    file = series(CLEAN.replace("kw", "Zähler [kW]").encode("cp1252"), column="Zähler")
    assert_is_the_load(file)
    assert "Windows-1252" in file.warnings[0]


def test_a_row_for_each_day_and_a_column_for_each_hour(series):
    header = ",".join(["Date", *(f"{hour}:00" for hour in range(24)), "Total"])
    days = [
        ",".join([f"2024-03-1{day}", *(str(day + h) for h in range(24)), "9"]) for day in (5, 6)
    ]
    file = series("\n".join([header, *days]), unit="kW")
    assert file.on(grid("2024-03-15T22:00", 4))[0].tolist() == [27, 28, 6, 7]


def workbook(**sheets) -> bytes:
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, cells in sheets.items():
        sheet = book.create_sheet(title)
        for row in cells:
            sheet.append(row)
    book.save(data := io.BytesIO())
    return data.getvalue()


def test_a_workbook_with_a_cover_sheet_and_drifting_times(series):
    times = ["2024-03-15T12:00", "2024-03-15T12:59:59.997", "2024-03-15T14:00:00.003"]
    table = [[None, datetime.fromisoformat(text), kw] for text, kw in zip(times, KW, strict=True)]
    cover = [["Report"], ["Made", date(2024, 4, 1)]]
    file = series(workbook(About=cover, Data=[["Load"], [], [None, "Time", "kW"], *table]))
    assert_is_the_load(file)
    assert 'sheet "Data"' in file.understood


def test_a_workbook_with_date_and_time_apart(series):
    table = [[date(2024, 3, 15), time(hour), kw] for hour, kw in enumerate(KW, 12)]
    assert_is_the_load(series(workbook(Data=[["Date", "Time", "kW"], *table])))


def test_a_workbook_with_two_tables_says_which_was_read(series):
    table = [line.split(",") for line in CLEAN.split("\n")]
    assert 'sheet "A" is the first of 2' in series(workbook(A=table, B=table)).warnings[0]


def test_it_says_what_was_understood(series):
    file = series(LAYOUTS["zone in the header"], scale=2)
    assert file.understood.endswith(
        'file.csv: "kw" in kW × 2; times from "Time (Europe/Oslo)" in Europe/Oslo, '
        "each the start of its row (assumed; see --base-labels); 3 rows, "
        "step 1 h, 2024-03-15T13:00+01:00 to 2024-03-15T16:00+01:00"
    )


def archive(name: str) -> bytes:
    with zipfile.ZipFile(data := io.BytesIO(), "w") as file:
        file.writestr(name, CLEAN)
    return data.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        ("time,kw", "a header but no rows"),
        (hourly([1]), "one row gives no step"),
        (hourly(["1,5", "2,5"]), "line 2: the rows have more cells than the header"),
        (hourly([1, '"2', 3, 4]), "line 3: a quotation mark is not closed"),
        (hourly([1, 2], header="time,load"), '"load" names no unit; give it with --base-unit'),
        (hourly(["1,2", "1,2"], header="t,A kW,B kW"), '"A kW", "B kW"; choose one with --base-c'),
        (hourly(["1,2", "1,2"], header="t,kw,kw"), '"kw", "kw #2"; choose one with --base-column'),
        (hourly(["1,2", "1,2"], header="t,Load,PV (kW)"), "several columns could be the load"),
        (hourly(["1,2", "1,2"], header="t,Grid,PV (kW)"), "several columns could be the load"),
        (hourly(["1,2", "1,2"], header="t,KW,Last [MW]"), "several columns could be the load"),
        (hourly(["1,2", "1,2"], header="t,Current load kW,Forecast kW"), "several columns"),
        (hourly([1, 2], header="time,load w/ solar"), "names no unit"),
        (hourly(["1 kW", "2 MW"], header="t,load"), 'mixes the units "MW", "kW"'),
        (
            "t,kw\n01/02/2024 00:00,1\n01/02/2024 01:00,1",
            'line 2: "01/02/2024 00:00".*--date-order',
        ),
        ("t,kw\n13/02/2024 00:00,1\n02/14/2024 01:00,1", "line 3: .* month first.*--date-order"),
        ("slot,kw\n1,5\n2,6", "no column holds times"),
        (CLEAN + "\n" + hourly([7, 8, 9], NOON), "is also the time of line 2.*one meter"),
        ('[{"time": 1,', "line 2: the JSON is broken"),
        ("<html><body>Sign in</body></html>", "XML or a web page"),
        (b"\xd0\xcf\x11\xe0 old", "the workbook is damaged"),
        (archive("load.csv")[:-30], "the archive is damaged"),
        (archive("xl/workbook.xml"), "the workbook is damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_what_cannot_be_read_is_refused_with_its_cause(series, content, message):
    with pytest.raises(InputError, match=message):
        series(content)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"none\.csv: No such file"):
        read_series(tmp_path / "none.csv", "base", TimeOptions())


def test_control_characters_are_escaped_in_messages(series):
    with pytest.raises(InputError) as raised:
        series(hourly([1, 2], header="time,\x1b[2Jload"))
    assert r'"\x1b[2Jload"' in str(raised.value)


def test_a_file_past_the_limits_is_refused_unread(series, tmp_path):
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(files.MAX_BYTES + 1)
    with pytest.raises(InputError, match="larger than 200 MB"):
        read_series(tmp_path / "large.csv", "base", TimeOptions())
    with pytest.raises(InputError, match="more than 3,000,000 rows"):
        series(b"1\n" * 3_100_000)
