"""Which files a region leaves in `--out`. A transformer's name is only ever a cell in them."""

import json
import re
from collections.abc import Mapping
from dataclasses import astuple, fields
from pathlib import Path
from typing import Any

from valleyfill.outputs import publish
from valleyfill.outputs.files import profiles_file
from valleyfill.outputs.tables import text_cell
from valleyfill.region.overload import Overload
from valleyfill.region.ranking import Ranking
from valleyfill.region.report import report_html
from valleyfill.region.summary import summarise

_ROW = re.compile(r'(?:[^"\n]++|"[^"]*+")++\n')
"""A quoted id may hold a line break."""


def write_region(ranking: Ranking, out: Path) -> dict[str, Any]:
    """Returns the summary, which is put in place last."""
    summary, planned = summarise(ranking), ranking.planned
    by_name = sorted(planned)  # Unlike the ranks, this order is the same from day to day.
    profiles = {name: text for name in by_name if (text := planned[name].profiles_csv)}
    publish(
        out,
        {
            "schedule.csv": _stacked({name: planned[name].schedule_csv for name in by_name}),
            **profiles_file(_stacked(profiles) if profiles else None, out),
            "load.csv": _stacked({name: planned[name].load_csv for name in by_name}),
            "ranking.csv": _ranking_csv(ranking),
            "report.html": report_html(ranking, summary),
            "summary.json": json.dumps(summary, indent=2, allow_nan=False) + "\n",
        },
    )
    return summary


def _stacked(tables: Mapping[str, str]) -> str:
    """Tables with one header as one table, whose first column says whose each row is."""
    header, body = "", list[str]()
    for name, table in tables.items():
        header, *rows = _ROW.findall(table)
        cell = text_cell(name)
        body.append("".join(f"{cell},{row}" for row in rows))
    return f"transformer,{header}" + "".join(body)


def _ranking_csv(ranking: Ranking) -> str:
    overload = [field.name for field in fields(Overload)]
    figures = [*overload, "peak_kw", "arrival_peak_kw", "evs", "unplaced_evs"]
    rows: list[list[object]] = [["rank", "transformer", *figures, "error", "curtailed_evs"]]
    for rank, (name, planned) in enumerate(ranking.planned.items(), 1):
        summary = planned.summary
        rows.append(
            [
                rank,
                text_cell(name),
                *(astuple(planned.overload) if planned.overload else [""] * len(overload)),
                round(summary["peak_kw"], 3),
                round(summary["on_arrival"]["peak_kw"], 3),
                summary["evs"],
                summary["statuses"]["unplaced"],
                "",
                summary["statuses"]["curtailed"],
            ]
        )
    for name, failure in ranking.failed.items():
        rows.append(["", text_cell(name), *[""] * len(figures), text_cell(failure.cause), ""])
    if not any(planned.summary["throttled"] for planned in ranking.planned.values()):
        rows = [row[:-1] for row in rows]
    return "".join(",".join(map(str, row)) + "\n" for row in rows)
