"""Any synthetic table, in any form, reads back the same; nothing ends in a traceback."""

import csv
import io
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.app.inputs.clock import utc
from tests.app.inputs.fleet import test_fleet
from tests.app.inputs.tables import test_layouts
from valleyfill.errors import InputError
from valleyfill.inputs import TimeOptions, choose_horizon, parse_time, parse_zone
from valleyfill.inputs.fleet.curve import read_curve
from valleyfill_core.request import Request

# Each example overwrites the one file of its test.
seeded = settings(
    derandomize=True,
    deadline=None,
    max_examples=100,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)

TIME_FORMATS = [
    "%Y-%m-%dT%H:%M:%S%z",
    "%Y-%m-%d %H:%M",
    "%Y/%m/%d %H:%M:%S",
    "%d.%m.%Y %H:%M",
    "%d/%m/%Y %H:%M",
    "%m/%d/%Y %I:%M %p",
    "%d %b %Y %H:%M",
    "unix",
]


@dataclass
class Form:
    encoding: str
    separator: str
    line_end: str
    title: bool
    time_format: str
    marks: str
    """The thousands separator, if any, and the decimal mark."""
    zone: str

    @property
    def flags(self) -> dict[str, str]:
        return {"tz": self.zone, "order": "mdy" if self.time_format[:2] == "%m" else "dmy"}

    def time(self, time: datetime) -> str:
        if self.time_format == "unix":
            return str(int(time.timestamp()))
        return time.astimezone(ZoneInfo(self.zone)).strftime(self.time_format)

    def number(self, value: float) -> str:
        return f"{value:,.2f}".translate({ord(","): self.marks[:-1], ord("."): self.marks[-1]})

    def file(self, rows: list[list[str]]) -> bytes:
        title = [["Export, synthetic"], ["Made", "2024-01-01"], []] if self.title else []
        text = io.StringIO()
        writer = csv.writer(text, delimiter=self.separator, lineterminator=self.line_end)
        writer.writerows([*title, *rows])
        return text.getvalue().encode(self.encoding)


forms = st.builds(
    Form,
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(",;\t"),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.booleans(),
    st.sampled_from(TIME_FORMATS),
    st.sampled_from([".", ",", ",.", ".,", " ,", "'."]),
    st.sampled_from(["UTC", "Europe/Berlin", "America/New_York", "Asia/Kolkata"]),
)
# An ordinary day, and the hours before each clock change of those zones.
starts = st.sampled_from(["01-02T00", "03-10T04", "03-30T22", "10-26T22", "11-03T03"])


@seeded
@given(
    forms,
    starts,
    st.sampled_from([15, 30, 60]),
    st.lists(st.integers(-(10**6), 10**8).map(lambda cents: cents / 100), min_size=12, max_size=40),
    st.sampled_from([1, -1]),
)
def test_any_series_reads_back(series, form, start, minutes, values, direction):
    times = [utc(f"2024-{start}") + timedelta(minutes=minutes * n) for n in range(len(values))]
    rows = [[form.time(time), form.number(kw)] for time, kw in zip(times, values, strict=True)]
    file = series(form.file([["Time", "Load (kW)"], *rows[::direction]]), **form.flags)
    assert file.series.edges_s[:-1].tolist() == [time.timestamp() for time in times]
    assert (file.series.values.tolist(), file.warnings) == (values, [])


charges = st.tuples(st.integers(0, 10**5), st.integers(0, 3000), st.integers(0, 9999))
ids = st.text("0123456789abcäé ,;\"'-", min_size=1, max_size=8).filter(lambda s: s == s.strip())


@seeded
@given(forms, st.dictionaries(ids, charges, min_size=1, max_size=8), st.permutations(range(5)))
def test_any_fleet_reads_back(fleet, form, charges, order):
    requests, rows = [], [["EV id", "Plug-in", "Deadline", "Energy [kWh]", "Power [kW]"]]
    for ev_id, (minute, stay, energy) in charges.items():
        plug_in = datetime(2024, 5, 1, tzinfo=UTC) + timedelta(minutes=minute)
        deadline = plug_in + timedelta(minutes=stay)
        requests.append(Request(ev_id, plug_in, deadline, energy / 100, 7.2))
        numbers = map(form.number, (energy / 100, 7.2))
        rows.append([ev_id, form.time(plug_in), form.time(deadline), *numbers])
    content = form.file([[row[column] for column in order] for row in rows])
    assert fleet(content, **form.flags).requests == requests


SAMPLES = [
    layout if isinstance(layout, bytes) else layout.encode()
    for layout in (*test_layouts.LAYOUTS.values(), *test_fleet.LAYOUTS.values())
] + [b"from,to,kw\n22:00,07:00,1\n07:00,22:00,3", b"minute,kw\n0,1\n1,6\n2,3"]
scraps = st.sampled_from(
    [*(bytes([b]) for b in b'\n\0",;:-./0129eZ\xff'), b"9" * 12, b"24:00", b""]
)


@st.composite
def damaged(draw) -> bytes:
    data = draw(st.sampled_from(SAMPLES))
    for _ in range(draw(st.integers(1, 4))):
        at = draw(st.integers(0, len(data)))
        data = data[:at] + draw(scraps) + data[at + draw(st.sampled_from([0, 1, 2, 10, 30])) :]
    return data


@pytest.mark.filterwarnings("error")
@settings(seeded, max_examples=200)
@given(st.binary(max_size=200) | damaged() | damaged().map(lambda data: data + b"\n" + data[30:]))
def test_arbitrary_bytes_give_a_result_or_a_message(series, fleet, write, data):
    with suppress(InputError):
        base = series(data, tz="Europe/Berlin", unit="kWh")
        base.on(choose_horizon(base, [], None, None, 15)[0])
    with suppress(InputError):
        fleet(data, power_kw=7)
    with suppress(InputError):
        read_curve(write(data), TimeOptions())


@seeded
@given(st.text("0123456789-+:./TZ apm²٣", max_size=25) | st.text(max_size=10))
def test_arbitrary_flags_give_a_result_or_a_message(text):
    with suppress(InputError):
        parse_time(text, TimeOptions())
    with suppress(InputError):
        parse_zone(text)
