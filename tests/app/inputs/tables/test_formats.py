"""Synthetic files in each format, and in layouts that are not one record a row."""

import gzip
import io
import json
import sys
import zipfile
from datetime import timedelta
from pathlib import Path

import pytest

from tests.app.inputs.clock import grid, utc
from tests.app.inputs.tables.test_layouts import CLEAN, KW, NOON, assert_is_the_load, rows, workbook
from valleyfill.errors import InputError
from valleyfill.inputs.tables import files
from valleyfill.inputs.tables.table import read_table

TIMES = [utc(NOON) + timedelta(hours=n) for n in range(3)]
PAIRS = [(time.isoformat(), kw) for time, kw in zip(TIMES, KW, strict=True)]
RECORDS = [{"at": time, "kw": kw} for time, kw in PAIRS]
UNIX = [int(time.timestamp()) for time in TIMES]


def zipped(members: dict) -> bytes:
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as file:
        for name, content in members.items():
            file.writestr(name, content)
    return data.getvalue()


def ods() -> bytes:
    cells = "".join(
        f'<table:table-row><table:table-cell office:value-type="date" '
        f'office:date-value="{t[:19]}"/>'
        f'<table:table-cell office:value-type="float" office:value="{kw}"/></table:table-row>'
        for t, kw in PAIRS
    )
    header = "".join(
        f'<table:table-cell office:value-type="string"><text:p>{name}</text:p></table:table-cell>'
        for name in ("time", "kW")
    )
    content = (
        '<office:document-content><table:table table:name="A">'
        f"<table:table-row>{header}</table:table-row>{cells}</table:table></office:document-content>"
    )
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped({"mimetype": kind, "META-INF/manifest.xml": "<m/>", "content.xml": content})


def green_button(*channels: tuple[int, int, list[int]]) -> str:
    """Each channel is a flow direction, a power of ten and values. The types come last."""
    blocks = types = ""
    for n, (flow, power, values) in enumerate(channels):
        readings = "".join(
            f"<e:IntervalReading><e:timePeriod><e:duration>3600</e:duration><e:start>{start}"
            f"</e:start></e:timePeriod><e:value>{value}</e:value></e:IntervalReading>"
            for start, value in zip(UNIX, values, strict=True)
        )
        blocks += f"""<entry><link rel="self" href="M/{n}"/><link rel="related" href="T/{n}"/>
            <content><e:MeterReading/></content></entry>
            <entry><link rel="self" href="M/{n}/IntervalBlock/1"/>
            <content><e:IntervalBlock>{readings}</e:IntervalBlock></content></entry>"""
        types += f"""<entry><link rel="self" href="T/{n}"/><content><e:ReadingType>
            <e:flowDirection>{flow}</e:flowDirection><e:uom>72</e:uom>
            <e:powerOfTenMultiplier>{power}</e:powerOfTenMultiplier></e:ReadingType></content></entry>"""
    return f'<feed xmlns="urn:atom" xmlns:e="urn:espi">{blocks}{types}</feed>'


def line(*cells) -> str:
    return ";".join(map(str, cells)) + "\n"


FORMS = {
    "gzip": gzip.compress(CLEAN.encode()),
    "zip": zipped({"a/load.csv": CLEAN, "__MACOSX/a/._load.csv": "\0"}),
    "zipped workbook": zipped({"load.xlsx": workbook(A=[["time", "kW"], *PAIRS])}),
    "xls": Path(__file__).with_name("synthetic.xls").read_bytes(),
    "ods": ods(),
    "Green Button": green_button((1, 2, [15, 12_000, -30])),
    "Green Button with a table in its summary": green_button((1, 2, [15, 12_000, -30])).replace(
        "</feed>", "<summary><table><tr><td>Your bill</td></tr></table></summary></feed>"
    ),
    "unit in the title": rows("Load of the site (kW)\ntime,load", "2024-03-15 {h}:00,{v}"),
    "units above the names": rows(",kW,V\ntime,load,voltage", "2024-03-15 {h}:00,{v},230"),
    "times across": line("id", "unit", *dict(PAIRS)) + line("grid", "kWh", *KW),
    "today and tomorrow": json.dumps(
        {"homes": [{"info": {"today": RECORDS[:2], "tomorrow": RECORDS[2:]}}]}
    ),
    "pairs": json.dumps({"unit": "kW", "series": list(zip(UNIX, KW, strict=True))}),
    "start and step": json.dumps({"start": PAIRS[0][0], "resolution": "PT1H", "kW": KW}),
    "start and minutes": json.dumps(
        {"startTime": UNIX[0], "interval_minutes": 60, "load": {"unit": "kW", "values": KW}}
    ),
    "spaces": rows("time load (kW)", "2024-03-15 {h}:00 {v}"),
    "spaces between date and time": rows("date time kW", "2024-03-15 {p}:00 PM {v}"),
    "aligned": rows("Start time         Mean kW", "2024-03-15 {h}:00   {v:>7}"),
    "spaces and decimal commas": rows("Zeit kW", "15.03.2024 {h}:00 {v}", ["1,5", 1200, -3]),
    "web page": rows(
        "<html><table><tr><td>Menu</table><TABLE><tr><th>date<th>time<th>load<br>(kW)",
        '<tr><td>{h}:00</td><td align="right"><b>{v}</b>&nbsp;</td></tr>',
    ).replace("<tr><td>12", "<tr><td rowspan=3>2024-03-15<td>12")
    + "</TABLE>",
    "named rows": json.dumps({"columns": ["time", "kW"], "data": PAIRS}),
    "keyed by time": json.dumps({"result": {"watts": {t: 1000 * kw for t, kw in PAIRS}}}),
    "objects keyed by time": json.dumps({time: {"kw": kw} for time, kw in PAIRS}),
    "named arrays": json.dumps({"unix_seconds": UNIX, "of": [{"name": "Load kW", "data": KW}]}),
    "days with hours": json.dumps(
        [{"date": "2024-03-15", "sum": 9, "hours": [{"at": t[11:16], "kw": v} for t, v in PAIRS]}]
    ),
    "Home Assistant": json.dumps(
        [
            [
                {"last_changed": t, "state": str(kw)}
                | ({} if n else {"entity_id": "s.a", "attributes": {"unit_of_measurement": "kW"}})
                for n, (t, kw) in enumerate(PAIRS)
            ]
        ]
    ),
}


@pytest.fixture
def columns(write):
    def columns(content) -> dict[str, list[str]]:
        return {c.header: list(c.cells) for c in read_table(write(content), True).columns}

    return columns


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_as_the_clean_file(series, form):
    assert_is_the_load(series(FORMS[form]))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (FORMS["web page"].removesuffix("</TABLE>"), "cut off within a table"),
        (FORMS["spaces"] + "\n2024-03-15 15:00 2" * 60 + "\n2024-03-16 0:00 1 200", "line 65: sp"),
        (json.dumps({"start": PAIRS[0][0], "step": 60, "kW": KW}), "no list of records"),
        (json.dumps({"start": NOON, "step": "1h", "kW": KW}), "no list of records"),
    ],
    ids=["cut page", "space in a number", "step without a unit", "start without a zone"],
)
def test_what_could_be_read_amiss_is_refused(series, text, cause):
    with pytest.raises(InputError, match=cause):
        series(text)


def test_days_across_and_hours_down(series):
    text = line("Time", "2024-03-15", "2024-03-16", "2024-03-17")
    text += "".join(line(f"{h}:00", h, 100 + h, 200 + h) for h in range(24))
    assert series(text, unit="kW").on(grid("2024-03-15T23:00", 2))[0].tolist() == [23, 100]


def test_hours_across_with_a_unit_row_and_a_status_beside_each(series):
    text = line("Date", *(f"{h}:00;Status" for h in range(24))) + line("", *["MW;"] * 24)
    text += line("2024-03-15", *(f"{h};ok" for h in range(24)))
    assert series(text).on(grid(NOON, 2))[0].tolist() == [12_000, 13_000]


def test_parquet_is_read_or_names_its_extra(series, monkeypatch):
    import pyarrow as pa
    import pyarrow.parquet as pq

    table = pa.table({"time": pa.array(TIMES, pa.timestamp("ns", "Europe/Oslo")), "kw": KW})
    pq.write_table(table, data := io.BytesIO())
    assert_is_the_load(series(data.getvalue()))
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match=r"valleyfill\[parquet\]"):
        series(data.getvalue())


def test_the_one_table_of_an_archive_is_named(series):
    file = series(zipped({"about.txt": "Made up", "load.csv": CLEAN}))
    assert 'file "load.csv" is the one table among 2 files' in file.warnings[0]


@pytest.mark.parametrize("pack", [gzip.compress, lambda data: zipped({"a": data, "b": data})])
def test_the_limit_holds_for_all_that_is_unpacked(series, monkeypatch, pack):
    monkeypatch.setattr(files, "MAX_BYTES", 10**6)
    with pytest.raises(InputError, match="unpacks to more than 1 MB"):
        series(pack(b"1" * (10**6 + 1 if pack is gzip.compress else 600_000)))


@pytest.mark.parametrize(
    ("encoding", "header"),
    [
        ("cp1251", "Потребление электроэнергии"),
        ("cp932", "電力使用量の実績"),
        ("cp1253", "Κατανάλωση ενέργειας"),
        ("cp1252", "Größe des Zählers à côté"),
    ],
)
def test_code_pages(columns, encoding, header):
    assert header in columns(CLEAN.replace("kw", header).encode(encoding))


def test_green_button_gives_each_flow_its_own_multiplier(columns):
    read = columns(green_button((1, 0, [1000, 2000, 3000]), (19, 3, [4, 5, 6])))
    assert read["flow"] == ["import"] * 3 + ["export"] * 3
    assert list(map(float, read["kWh"])) == [1, 2, 3, 4, 5, 6]


def test_entsoe_xml_repeats_the_points_that_it_leaves_out(series):
    points = "".join(
        f"<Point><position>{n}</position><price.amount>{price}</price.amount></Point>"
        for n, price in ((1, 50), (3, 70))
    )
    text = f"""<Document xmlns="urn:x"><TimeSeries><currency_Unit.name>EUR</currency_Unit.name>
        <price_Measure_Unit.name>MWH</price_Measure_Unit.name><curveType>A03</curveType><Period>
        <timeInterval><start>{NOON}Z</start><end>2024-03-15T15:00Z</end></timeInterval>
        <resolution>PT60M</resolution>{points}</Period></TimeSeries></Document>"""
    assert series(text, "prices").on(grid(NOON, 3))[0] == pytest.approx([0.05, 0.05, 0.07])


def nem12(register: str, unit: str, value: int, quality: str = "A") -> str:
    values = ",".join([str(value)] * 48)
    return f"200,N1,E1B1,1,{register},N1,M1,{unit},30,\n300,20240315,{values},{quality},,,,\n"


def test_nem12_has_a_fixed_zone_and_gaps_by_its_400_records(series):
    text = nem12("E1", "WH", 500, "V") + "400,1,2,A,,\n400,3,3,N,,\n400,4,48,S14,,\n"
    file = series("100,NEM12,1,A,B\n" + text + nem12("Q1", "kVArh", 7) + "900", tz="Europe/Oslo")
    assert file.series.edges_s[0] == utc("2024-03-14T14:00").timestamp()
    assert file.series.values == pytest.approx([1] * 48)
    assert "filled 1 short gap" in file.warnings[-1]
    assert "45 readings estimated" in file.understood


def test_nem12_registers_get_a_column(columns):
    read = columns(nem12("E1", "kWh", 1) + nem12("B1", "kWh", 2))
    assert read["register"] == ["E1"] * 48 + ["B1"] * 48


@pytest.mark.parametrize(
    ("day", "hours", "midnight"),
    [("31/03", 23, "03-30T23"), ("14/06", 24, "06-13T22"), ("27/10", 25, "10-26T22")],
)
def test_a_report_with_the_hours_of_its_day_across(series, day, hours, midnight):
    text = line("Market", "Made: 01/01/2024 - 13:00", f"{day}/2024") + line(
        "", *range(1, hours + 1)
    )
    text += line("Price (EUR/MWh)", *(f"{h},0" for h in range(hours)))
    text += line("Volume (MWh)", *[900] * hours)
    file = series(text, "prices", tz="Europe/Madrid")
    assert 1000 * file.on(grid(f"2024-{midnight}:00", hours))[0] == pytest.approx(range(hours))
    assert f"the date {day}/2024 is from the title" in file.understood


def test_the_column_of_a_repeated_hour_is_empty_on_other_days(series):
    text = line("Date", *(f"Hour {h}" for h in [1, 2, "3A", "3B", *range(4, 25)]))
    text += line("2024-10-26", 1, 2, 3, "", *range(4, 25)) + line("2024-10-27", *range(25, 50))
    file = series(text, unit="kW", tz="Europe/Oslo")
    assert file.on(grid("2024-10-25T22:00", 49))[0].tolist() == list(range(1, 50))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("Meter;A\nFrom;15.03.2024\ntime;kw", "Meter;B\nFrom;15.03.2024\ntime;kw"),
        ("Meter: A\ntime;kw", "Meter: B"),
        ("time;kw\nMeter: A", "Meter: B"),
    ],
)
def test_blocks_get_a_column(columns, first, second):
    read = columns("\n".join(rows(head, "2024-03-15 {h}:00;{v}") for head in (first, second)))
    assert list(read) == ["time", "kw", "Meter"]
    assert read["Meter"] == list("AAABBB")


def test_blocks_may_differ_only_in_their_headers(columns):
    heads = ("time;Delivered kWh", "time;Received kWh")
    read = columns("\n".join(rows(head, "2024-03-15 {h}:00;{v}") for head in heads))
    assert read["block"] == ["Delivered kWh"] * 3 + ["Received kWh"] * 3


def test_json_lists_are_alike_though_a_record_lacks_its_value(columns):
    lists = {"solar": [{"at": PAIRS[0][0]}, *RECORDS[1:]], "house": RECORDS}
    assert columns(json.dumps(lists))["list"] == ["solar"] * 3 + ["house"] * 3


def test_areas_in_json_get_a_column(columns):
    areas = [{"area": area, "mean": n, "values": RECORDS} for n, area in enumerate("AB")]
    assert columns(json.dumps(areas))["area"] == list("AAABBB")


def test_merged_cells_above_the_header_tell_its_names_apart(series):
    text = rows(",North,,South,\ntime,kW,V,kW,V", "2024-03-15 {h}:00,0,230,{v},230")
    assert_is_the_load(series(text, column="kW #2"))
    with pytest.raises(InputError, match=r'"kW \(North\)", .*"kW #2 \(South\)"'):
        series(text)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (zipped({"a.csv": CLEAN, "b.csv": CLEAN}), r'holds 2 tables \("a.csv", "b.csv"\)'),
        (gzip.compress(CLEAN.encode())[:-9], "the archive is damaged"),
        (b"PAR1 cut", "the Parquet file is damaged"),
        ('<!DOCTYPE f [<!ENTITY a "b">]>' + green_button((1, 0, [1, 2, 3])), "defines entities"),
        (green_button((1, 0, [1, 2, 3])).replace(">72<", ">169<"), "no readings in Wh or W"),
        (nem12("E1", "kWh", 1).replace(",30,", ",15,"), "line 2: the NEM12 record"),
        (
            f"Unit: kW\n{CLEAN}\nUnit: MW\n{CLEAN}".replace("kw", "load"),
            "blocks in different units",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_refusal_gives_the_cause(series, content, message):
    with pytest.raises(InputError, match=message):
        series(content)
