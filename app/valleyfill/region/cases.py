"""From files with a `transformer` column to a case for each transformer."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime

from valleyfill.case import Case, Sources, make_case
from valleyfill.errors import InputError
from valleyfill.inputs import (
    FleetFile,
    SeriesFile,
    choose_horizon,
    read_fleet_by_transformer,
    read_series_by_transformer,
)
from valleyfill.inputs.tables.table import read_table
from valleyfill.inputs.tables.transformers import TRANSFORMER
from valleyfill.inputs.wording import count, quote
from valleyfill.region.jobs import Failure
from valleyfill_core.request import Request
from valleyfill_core.series import Series
from valleyfill_server.machine.forecast import Part

log = logging.getLogger(__name__)


def read_cases(sources: Sources) -> dict[str, Case | Failure]:
    """For each transformer that the base load or the fleet names."""
    if "base" not in sources.files or sources.fleet is None:
        raise InputError(
            'a region needs --base FILE and --fleet FILE, each with a column "transformer"'
        )
    series = {part: _read_part(sources, part) for part in sources.files}
    fleets = read_fleet_by_transformer(sources.fleet, sources.fleet_times, sources.fleet_options)
    _log_understood(fleets)
    requests = (request for fleet in fleets.values() for request in fleet.requests)
    first = min(requests, key=lambda request: request.plug_in, default=None)

    bases = series["base"]
    assert not isinstance(bases, SeriesFile)
    cases: dict[str, Case | Failure] = {}
    for name in dict.fromkeys([*bases, *fleets]):
        try:
            files = {part: _file_for(name, sources, part, own) for part, own in series.items()}
            cases[name] = _case(sources, files, fleets.get(name), first)
        except InputError as error:
            cases[name] = Failure(str(error), bad_input=True)
    return cases


def _read_part(sources: Sources, part: Part) -> SeriesFile | dict[str, SeriesFile]:
    """One series for all, or one for each transformer."""
    path = sources.files[part]
    if part != "base" and read_table(path, is_series=True).named(TRANSFORMER) is None:
        return sources.read(part)
    files = read_series_by_transformer(path, part, sources.times, sources.options_for(part))
    _log_understood(files)
    return files


def _log_understood(files: Mapping[str, SeriesFile | FleetFile]) -> None:
    """The columns are read in one way for all, so one transformer shows how."""
    if understood := next((file.understood for file in files.values() if file.understood), None):
        log.info("%s; %s in all", understood, count(len(files), "transformer"))


def _file_for(
    name: str, sources: Sources, part: Part, files: SeriesFile | dict[str, SeriesFile]
) -> SeriesFile:
    if isinstance(files, SeriesFile):
        return files
    if name not in files:
        raise InputError(
            f"{sources.files[part]} has no row for the transformer {quote(name)}; "
            "add its rows, or check how it is spelled"
        )
    return files[name]


def _case(
    sources: Sources, files: dict[Part, SeriesFile], fleet: FleetFile | None, first: Request | None
) -> Case:
    if first and sources.start is None and not (fleet and fleet.requests):
        # With no plug-in of its own to begin at, it takes the region's first, if it has the data.
        with suppress(InputError):
            grid, _ = choose_horizon(files["base"], [first], None, None, sources.slot_minutes)
            sources = replace(sources, start=datetime.fromtimestamp(grid.origin_s, UTC))
    case = make_case(sources, files, fleet)
    # Only the horizon travels to the worker, and not, say, a year of prices with each job.
    parts = {
        part: Series(case.grid.edges_s(), series.on(case.grid))
        for part, series in case.forecast.parts.items()
    }
    return replace(case, forecast=replace(case.forecast, parts=parts))
