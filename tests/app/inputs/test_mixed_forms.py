"""A known synthetic series, written in a random mix of forms, comes back whole or is refused."""

import csv
import gzip
import io
import json
import random
import zipfile
from datetime import UTC, datetime, timedelta
from itertools import accumulate
from zoneinfo import ZoneInfo

import openpyxl
import pyarrow
import pytest
from pyarrow import parquet

from valleyfill.errors import InputError
from valleyfill_core.grid import Grid

SEEDS = 60
DAYS = [datetime(2024, *day) for day in ((1, 16), (3, 31), (6, 14), (10, 27))]  # noqa: DTZ001
"""Ordinary days, and those on which Europe's clocks change."""

TIMES = {
    "offset": lambda t, u, n: {"Time": t.isoformat()},
    "local": lambda t, u, n: {"Time": f"{t:%d.%m.%Y %H:%M}"},
    "named zone": lambda t, u, n: {"Time": f"{t:%Y-%m-%d %H:%M:%S %z %Z}"},
    "bracketed zone": lambda t, u, n: {"Time": f"{t.isoformat()}[{t.tzinfo}]"},
    "Unix": lambda t, u, n: {"timestamp": f"{t.timestamp():.0f}"},
    "ends": lambda t, u, n: {"Interval end": u.isoformat()},
    "from and to": lambda t, u, n: {"From": t.isoformat(), "To": u.isoformat()},
    "in one cell": lambda t, u, n: {"Period": f"{t.isoformat()} to {u.isoformat()}"},
    "date and clock": lambda t, u, n: {"Date": f"{t:%Y-%m-%d}", "Time": f"{t:%H:%M}"},
    "range": lambda t, u, n: {"Date": f"{t:%Y-%m-%d}", "Hours": f"{t:%H:%M}-{u:%H:%M}"},
    "periods": lambda t, u, n: {"Settlement date": f"{t:%Y-%m-%d}", "Settlement period": str(n)},
}
MINUS = {"before": "-{}", "after": "{}-", "brackets": "({})", "typeset": "−{}"}
UNITS = {"kW": 1, "W": 1000, "kWh": 0.5, "Wh": 500}
"""What 1 kW for half an hour is written as."""


class Mix:
    """One day in half hours. `chosen` has the forms, and `flags` what a user would add."""

    def __init__(self, seed):
        self.random, self.chosen, self.flags = random.Random(seed), {}, {}
        zone = ZoneInfo(self.pick("zone", ["Europe/Berlin", "Europe/London"]))
        day = self.pick("day", DAYS)
        first, last = ((day + timedelta(n)).replace(tzinfo=zone).timestamp() for n in (0, 1))
        self.grid = Grid(int(first), 1800, int(last - first) // 1800)
        self.edges = [datetime.fromtimestamp(edge_s, zone) for edge_s in self.grid.edges_s()]
        self.kw = [self.random.randrange(-20, 90) / 10 for _ in range(self.grid.slots)]
        self.flags["tz"] = zone.key

    def pick(self, what, forms):
        self.chosen[what] = self.random.choice(list(forms))
        return self.chosen[what]

    def number(self, value):
        text = f"{abs(value):.2f}".replace(".", self.chosen["mark"])
        return MINUS[self.chosen["minus"]].format(text) if value < 0 else text

    def records(self):
        """The rows by header, and the title above them."""
        self.pick("mark", ".,"), self.pick("minus", MINUS)
        shape = self.pick("values", ["plain", "gap", "tariffs", "meters", "total"])
        unit = self.pick("unit", ["kWh", "Wh"] if shape == "total" else UNITS)
        place = self.pick("unit in", ["header", "cells", "column", "row", "title", "flag"])
        times = self.pick("times", ["offset", "local", "Unix"] if shape == "total" else TIMES)
        if shape == "total":
            self.kw = [abs(kw) for kw in self.kw]
        if shape in ("gap", "total"):
            self.kw[20:23] = [self.kw[21]] * 3
        values = [kw * UNITS[unit] for kw in self.kw]
        columns = {"Load": list(accumulate(values, initial=7310)) if shape == "total" else values}
        if shape == "total" and self.pick("reset", [True, False]):
            # No reading tells what was drawn across a reset, so that is a gap as well.
            totals = columns["Load"]
            columns["Load"] = totals[:22] + [total - totals[22] for total in totals[22:]]
        if shape == "tariffs":
            columns = {
                "Low": [max(v, 0) * (n < 14) for n, v in enumerate(values)],
                "High": [max(v, 0) * (n >= 14) for n, v in enumerate(values)],
                "Export": [max(-v, 0) for v in values],
            }
            self.flags |= {"column": "Low", "add": ("High",), "subtract": ("Export",)}
        suffix, tail = f" ({unit})" * (place == "header"), f" {unit}" * (place == "cells")
        rows, ends = [], [*self.edges[1:], None]
        for n in range(len(next(iter(columns.values())))):
            cells = {name + suffix: self.number(each[n]) + tail for name, each in columns.items()}
            if shape == "gap" and n == 21:
                cells["Load" + suffix] = self.pick("gap", ["", "-9999", "n/a", "unavailable"])
            cells |= {"Unit": unit} if place == "column" else {}
            rows.append(TIMES[times](self.edges[n], ends[n], n + 1) | cells)
        if shape == "meters":
            other = {"Load" + suffix: self.number(1) + tail, "Meter": "barn"}
            pairs = [(row | {"Meter": "house"}, row | other) for row in rows]
            in_blocks = self.pick("in blocks", [True, False])
            rows = [r for part in (zip(*pairs, strict=True) if in_blocks else pairs) for r in part]
            if self.pick("told", [True, True, False]):
                self.flags["where"] = (("Meter", "house"),)
        self.flags |= {"unit": unit} if place == "flag" else {}
        return rows, [f"Unit: {unit}"] * (place == "title")

    def laid_out(self, records, title):
        header, body = list(records[0]), [list(record.values()) for record in records]
        chosen = self.chosen
        if chosen["unit in"] == "row":
            loads = ("Load", "Low", "High", "Export")
            return [header, [f"[{chosen['unit']}]" * (name in loads) for name in header], *body]
        is_bare = chosen["values"] in ("plain", "gap") and chosen["unit in"] in ("flag", "title")
        if is_bare and len(header) == 2 and chosen["times"] != "ends":
            layout = self.pick("layout", ["header", "no header", "times across"])
            if layout == "no header":
                return [title, *body]
            if layout == "times across" and chosen["times"] in ("offset", "local"):
                return [title, *zip(header, *body, strict=True)]
        return [title, header, *body]

    def file(self):
        records, title = self.records()
        rows = self.laid_out(records, title)
        keyed = [] if title or self.chosen["unit in"] == "row" else ["JSON", "Parquet"]
        match self.pick("container", ["text"] * 6 + ["workbook"] + keyed):
            case "JSON":
                data = json.dumps({"data": {"sites": [{"readings": records}]}}).encode()
            case "Parquet":
                parquet.write_table(pyarrow.Table.from_pylist(records), stream := io.BytesIO())
                return stream.getvalue()
            case "workbook":
                book = openpyxl.Workbook()
                for row in rows:
                    book.active.append(row)
                book.save(stream := io.BytesIO())
                return stream.getvalue()
            case _:
                separator = self.pick("separator", ",;\t|")
                csv.writer(text := io.StringIO(), delimiter=separator).writerows(rows)
                pages = ["cp1250", "cp1251"] * (self.chosen["minus"] != "typeset")
                data = text.getvalue().encode(self.pick("encoding", ["utf-8", "utf-16", *pages]))
        return packed(data, self.pick("packing", ["none", "none", "gzip", "zip"]))


def packed(data, packing):
    if packing != "zip":
        return gzip.compress(data) if packing == "gzip" else data
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr("export.csv", data)
    return stream.getvalue()


def test_a_series_in_any_mix_of_forms_comes_back(series):
    failures = []
    for seed in range(SEEDS):
        mix = Mix(seed)
        content = mix.file()
        try:
            outcome = series(content, **mix.flags).on(mix.grid)[0].tolist()
        except InputError as error:
            outcome = str(error)
        if mix.chosen.get("told", True):
            is_right = outcome == pytest.approx(mix.kw)
        else:
            is_right = "--base-where" in outcome and '"Meter"' in outcome
        if not is_right:
            failures.append(f"seed {seed}, {mix.chosen}: {str(outcome)[-200:]}")
    assert not failures, "\n".join(failures)


STAYS = [
    lambda start, minutes: {"End": f"{start + timedelta(minutes=minutes):%Y-%m-%d %H:%M}"},
    lambda _, minutes: {"Duration (s)": str(60 * minutes)},
    lambda _, minutes: {"Minutes plugged in": str(minutes)},
    lambda _, minutes: {"Duration": f"{minutes // 60}:{minutes % 60:02}:00"},
    lambda _, minutes: {"Dauer": f"{minutes // 60}h {minutes % 60}m"},
    lambda _, minutes: {"duration": f"PT{minutes}M"},
]
ENERGIES = [
    lambda wh, _: {"Energy (kWh)": f"{wh / 1000:.2f}"},
    lambda wh, _: {"Energy": str(wh)},
    lambda wh, _: {"Charged": f"{wh} Wh" if wh < 9000 else f"{wh / 1000:.2f} kWh"},
    lambda wh, meter: {"meterStart": str(meter), "meterStop": str(meter + wh)},
]


def test_a_fleet_in_any_mix_of_forms_comes_back(fleet):
    for seed in range(SEEDS // 2):
        draw = random.Random(seed)
        stay, energy = draw.choice(STAYS), draw.choice(ENERGIES)
        arrival = draw.choice(["Start", "Created", "Plugged in", "start_timestamp"])
        charges, rows = [], []
        for _ in range(draw.randint(1, 6)):
            start = datetime(2024, 6, 14, tzinfo=UTC) + timedelta(minutes=draw.randrange(5000))
            minutes, wh = draw.randrange(10, 2000), 10 * draw.randrange(100, 6000)
            charges.append((start, start + timedelta(minutes=minutes), wh / 1000))
            cells = stay(start, minutes) | energy(wh, draw.randrange(70_000))
            rows.append({arrival: f"{start:%Y-%m-%d %H:%M}", **cells})
        headers = draw.sample(list(rows[0]), len(rows[0]))
        writer = csv.DictWriter(text := io.StringIO(), headers, delimiter=draw.choice(",;\t"))
        writer.writeheader(), writer.writerows(rows)
        content = packed(text.getvalue().encode(), draw.choice(["none", "gzip", "zip"]))
        found = [(r.plug_in, r.deadline, r.energy_kwh) for r in fleet(content, power_kw=7).requests]
        assert found == charges, text.getvalue()
