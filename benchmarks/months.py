"""Replay each month of the Norwegian home charges against hindsight. Prints Markdown.

python -m benchmarks.months SESSIONS LONDON_LOAD

A month is the arrivals of its first 29 days, and one more day for the last of them to charge in.
"""

import sys
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

from benchmarks.cases import home_charges, households_kw
from valleyfill.case import Case
from valleyfill.offline.replay import replay
from valleyfill.outputs import summarise
from valleyfill_core.grid import Grid
from valleyfill_core.series import Series
from valleyfill_server.machine.forecast import Forecast
from valleyfill_server.machine.settings import Settings

MONTHS = [*(f"2019-{number:02}" for number in range(3, 13)), "2020-01"]
BASE_BEGINS = "2013-01-01", "2013-01-30"
LONGEST_STAY = timedelta(hours=24)


def month(sessions: Path, load: Path, name: str, base_begins: str) -> Case:
    """The charges of one month, on 150 mean households of the 30 days from `base_begins`."""
    grid = _thirty_days(f"{name}-01")
    base_kw = households_kw(load, 150, _thirty_days(base_begins))
    requests = [
        replace(request, deadline=min(request.deadline, request.plug_in + LONGEST_STAY))
        for request in home_charges(sessions)
        if grid.origin_s <= request.plug_in.timestamp() < grid.time_s(29 * 96)
    ]
    return Case(grid, Forecast({"base": Series(grid.edges_s(), base_kw)}), requests)


def main(sessions: Path, load: Path) -> None:
    print("| Month | Base load from | Charges | Share | Peak, kW | With hindsight | On arrival |")
    print("|---" * 7 + "|")
    for name in MONTHS:
        for begins in BASE_BEGINS:
            case = month(sessions, load, name, begins)
            summary = summarise(replay(case, Settings(seed=1), lambda _: None))
            ways = summary, summary["hindsight"], summary["on_arrival"]
            cells = [name, begins, f"{len(case.requests):,}", f"{summary['hindsight_share']:.1%}"]
            cells += (f"{way['peak_kw']:.1f}" for way in ways)
            print(f"| {' | '.join(cells)} |", flush=True)


def _thirty_days(date: str) -> Grid:
    return Grid(int(datetime.fromisoformat(date).replace(tzinfo=UTC).timestamp()), 900, 30 * 96)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
