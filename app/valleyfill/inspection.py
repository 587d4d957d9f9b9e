"""Says how one file is read, line by line, so that a refusal leaves what was found before it."""

from collections.abc import Iterator, Sequence
from datetime import tzinfo
from pathlib import Path
from statistics import median
from typing import Literal

import numpy as np

from valleyfill.case import Sources
from valleyfill.inputs import (
    BaseOptions,
    FleetFile,
    FleetOptions,
    SeriesFile,
    read_fleet,
    read_series,
)
from valleyfill.inputs.kinds import likely_kind
from valleyfill.inputs.tables.table import Table, read_table
from valleyfill.inputs.wording import count, first_few, instant, printable, quote, quote_all
from valleyfill_core.series import Daily
from valleyfill_server.machine.forecast import Part

Kind = Part | Literal["fleet"]

_SHOWN = 5
_MOST_COLUMNS = 60
_NOUNS = {"base": "a base load", "prices": "prices", "fleet": "a fleet"}


def describe(path: Path, kind: Kind | None, sources: Sources) -> Iterator[str]:
    """Raises `InputError` where a run would."""
    table = read_table(path, is_series=kind != "fleet")
    # In JSON, the readings inside a fleet's records could pass for a series.
    if (
        not kind
        and table.row_noun == "record"
        and likely_kind(outer := read_table(path)) == "fleet"
    ):
        table = outer
    yield from _table(table)
    how = "" if kind else " (assumed; --as says otherwise)"
    kind = kind or _flagged_kind(sources) or likely_kind(table)
    del table  # The readers read it again, and it may be large.
    yield _line("Read as", _NOUNS.get(kind, f"a {kind}") + how)
    file: FleetFile | SeriesFile
    if kind == "fleet":
        file = read_fleet(path, sources.fleet_times, sources.fleet_options)
        details = _fleet(file, sources.times.zone or file.zone)
    else:
        file = read_series(path, kind, sources.times, sources.options_for(kind))
        details = _series(file, "per kWh" if kind == "prices" else "kW")
    yield from _lines("Reading", [file.understood.removeprefix(f"{file.name}: ")])
    yield from details
    warnings = [warning.removeprefix(f"{file.name}: ") for warning in file.warnings]
    yield from _lines("Warnings", warnings or ["none"])


def _flagged_kind(sources: Sources) -> Kind | None:
    """The kind that the flags are for, if they are for only one."""
    flagged: dict[Kind, bool] = {
        "base": sources.base_options != BaseOptions(),
        "prices": sources.price_options != BaseOptions(),
        "fleet": sources.fleet_options != FleetOptions() or sources.fleet_zone is not None,
    }
    kinds = [kind for kind, given in flagged.items() if given]
    return kinds[0] if len(kinds) == 1 else None


def _table(table: Table) -> Iterator[str]:
    is_text = table.separator and table.row_noun == "line"
    parted = f", cells parted by {quote(table.separator)}" if is_text else ""
    rows = f"{count(len(table.lines), 'row')} from {table.place(0)}"
    yield _line("File", f"{table.name}: {rows}{parted}")
    yield from _lines("Titles", [quote(title) for title in table.titles[:_SHOWN]])
    columns = [
        f"{column}: {quote_all([*dict.fromkeys(column.sample)][:3]) or 'empty'}"
        for column in table.columns[:_MOST_COLUMNS]
    ]
    rest = len(table.columns) - len(columns)
    yield from _lines("Columns", columns + [f"and {rest:,} more"] * bool(rest))


def _series(file: SeriesFile, unit: str) -> Iterator[str]:
    series = file.series

    def time(time_s: float) -> str:
        if isinstance(series, Daily):
            return f"{time_s // 3600:02.0f}:{time_s % 3600 // 60:02.0f} each day"
        return instant(time_s, file.zone)

    gaps = [
        f"{fault.text} ({'filled' if fault.outcome == 'filled' else 'not filled'})"
        for fault in file.faults
        if fault.outcome in ("open", "filled")
    ]
    yield _line("Zone", f"times are shown in {file.zone}")
    yield _line("Gaps", f"{len(gaps):,}: {first_few(gaps, most=_SHOWN)}" if gaps else "none")
    if (known := ~np.isnan(series.values)).any():
        values, lengths_s = series.values[known], np.diff(series.edges_s)[known]
        low, mean, high = values.min(), np.average(values, weights=lengths_s), values.max()
        yield _line("Values", f"{low:.6g} to {high:.6g} {unit}, mean {mean:.6g}")
    first = zip(series.edges_s, series.values[:_SHOWN], strict=False)
    shown = [f"{time(t)}  {'no value' if np.isnan(v) else f'{v:.6g} {unit}'}" for t, v in first]
    yield from _lines("First", shown)


def _fleet(file: FleetFile, zone: tzinfo) -> Iterator[str]:
    requests = file.requests
    yield _line("Zone", f"times are shown in {zone}")
    yield _line("Charges", f"{len(requests):,} usable, {len(file.invalid):,} invalid")
    if not requests:
        return
    stays_s = [(r.plug_in.timestamp(), r.deadline.timestamp()) for r in requests]
    starts_s, ends_s = zip(*stays_s, strict=True)
    yield _line("Span", f"{instant(min(starts_s), zone)} to {instant(max(ends_s), zone)}")
    yield _line(
        "Median",
        f"a stay of {median(end_s - start_s for start_s, end_s in stays_s) / 3600:.3g} h, "
        f"{median(r.energy_kwh for r in requests):.6g} kWh, "
        f"{median(r.power_kw for r in requests):.6g} kW",
    )
    first = [
        f"{quote(r.ev_id)}  {instant(start_s, zone)} to {instant(end_s, zone)}  "
        f"{r.energy_kwh:.6g} kWh at {r.power_kw:.6g} kW"
        for r, (start_s, end_s) in zip(requests[:_SHOWN], stays_s, strict=False)
    ]
    yield from _lines("First", first)


def _lines(label: str, texts: Sequence[str]) -> Iterator[str]:
    return (_line("" if number else label, text) for number, text in enumerate(texts))


def _line(label: str, text: str) -> str:
    return f"{label:<10}{printable(text)}"
