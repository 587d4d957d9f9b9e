"""From the user's files and flags to something that can be planned."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta, tzinfo
from pathlib import Path

from valleyfill import example
from valleyfill.errors import InputError
from valleyfill.inputs import (
    ASSUMED_UTC,
    BaseOptions,
    FleetFile,
    FleetOptions,
    InvalidRow,
    Meter,
    MeterOptions,
    NetworkFile,
    SeriesFile,
    TimeOptions,
    choose_horizon,
    read_fleet,
    read_network,
    read_series,
    refuse_all,
    request_keywords,
)
from valleyfill.result import Result
from valleyfill_core.grid import Grid
from valleyfill_core.request import Request
from valleyfill_core.series import Daily, Series
from valleyfill_core.shape import overlaps
from valleyfill_core.transformer.network import Network
from valleyfill_core.wiring import rule_for
from valleyfill_server.machine.forecast import Forecast, Goal, Part
from valleyfill_server.machine.metering.meters import ROOT

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Sources:
    """Where the inputs are, and how to read them."""

    files: dict[Part, Path] = field(default_factory=dict)
    limit_kw: float | None = None
    price_weight: float = 0.5
    goal: Goal = "flat"
    fleet: Path | None = None
    network: Path | None = None
    start: datetime | None = None
    hours: float | None = None
    slot_minutes: int = 15
    times: TimeOptions = field(default_factory=TimeOptions)
    base_options: BaseOptions = field(default_factory=BaseOptions)
    price_options: BaseOptions = field(default_factory=BaseOptions)
    fleet_zone: tzinfo | None = None
    fleet_options: FleetOptions = field(default_factory=FleetOptions)
    meter_options: MeterOptions = field(default_factory=MeterOptions)

    @property
    def warnings(self) -> list[str]:
        """About flags that work against each other."""
        idle = " and ".join(f"--{part}" for part in ("prices", "target") if part in self.files)
        text = f"--goal soon charges as early as it can, and is not steered by {idle}"
        return [text] if idle and self.goal == "soon" else []

    @property
    def fleet_times(self) -> TimeOptions:
        return replace(self.times, zone=self.fleet_zone or self.times.zone)

    def options_for(self, part: Part) -> BaseOptions:
        return {"base": self.base_options, "prices": self.price_options}.get(part, BaseOptions())

    def read(self, part: Part) -> SeriesFile:
        by_phase = part == "base" and self.network is not None
        file = read_series(self.files[part], part, self.times, self.options_for(part), by_phase)
        log.info("%s", file.understood)
        return file

    def read_network(self) -> NetworkFile | None:
        if self.network is None:
            return None
        file = read_network(self.network)
        log.info("%s", file.understood)
        return file

    def meters(self, site: NetworkFile | None) -> dict[str, Meter]:
        """Those of a live transformer, by circuit."""
        meters = self.meter_options.beside(site.meters if site else {})
        if "base" not in self.files and ROOT not in meters:
            raise InputError(
                "a transformer needs its base load: give it with --base FILE, "
                "or a meter at the root to learn it from, with --meter URL"
            )
        return meters

    def read_fleet(self, network: Network | None = None) -> FleetFile | None:
        if self.fleet is None:
            return None
        file = read_fleet(self.fleet, self.fleet_times, self.fleet_options, network)
        log.info("%s", file.understood)
        return replace(file, zone=self.times.zone or file.zone)

    def forecast(self, files: dict[Part, SeriesFile], network: Network | None = None) -> Forecast:
        parts: dict[Part, Series | Daily] = {part: file.series for part, file in files.items()}
        if self.limit_kw is not None:
            parts["limit"] = Daily.constant(self.limit_kw)
        base = files["base"]
        network = network and with_root_phases(network, base.phases)
        try:
            return Forecast(parts, self.price_weight, base.zone, goal=self.goal, network=network)
        except ValueError as error:
            names = ", ".join(file.name for file in files.values())
            raise InputError(f"{error}; check the values and units in {names}") from None


@dataclass(frozen=True)
class Case:
    """One horizon, with the EVs whose stays touch it."""

    grid: Grid
    forecast: Forecast
    requests: Sequence[Request] = ()
    invalid: Sequence[InvalidRow] = ()
    outside: int = 0
    warnings: Sequence[str] = ()
    left: Mapping[str, datetime] = field(default_factory=dict)
    """For a replay: when EVs really left, by id."""

    @property
    def zone(self) -> tzinfo:
        return self.forecast.zone

    def annotate(self, result: Result) -> Result:
        """Add to a result what only the files could tell."""
        warnings = [*self.warnings, *result.warnings]
        return replace(
            result, zone=self.zone, invalid=self.invalid, outside=self.outside, warnings=warnings
        )


def read_case(sources: Sources, replay: bool = False) -> Case:
    """With neither a base load nor a fleet, the case is the built-in example."""
    files, site, fleet, causes = dict[Part, SeriesFile](), None, None, list[str]()
    for part in sources.files:
        try:
            files[part] = sources.read(part)
        except InputError as error:
            causes.append(str(error))
    try:
        site = sources.read_network()
        fleet = sources.read_fleet(site.network if site else None)
    except InputError as error:
        causes.append(str(error))
    refuse_all(causes)
    if "base" not in files:
        if fleet:
            raise InputError("a fleet needs the load of its street too: give it with --base FILE")
        files["base"], fleet = _example(sources)
    return make_case(sources, files, fleet, replay, site)


def make_case(
    sources: Sources,
    files: dict[Part, SeriesFile],
    fleet: FleetFile | None,
    replay: bool = False,
    site: NetworkFile | None = None,
) -> Case:
    requests = fleet.requests if fleet else []
    zones = differing_zones([*files.values(), *([fleet] if fleet else [])])
    try:
        grid, warnings = choose_horizon(
            files["base"], requests, sources.start, sources.hours, sources.slot_minutes, replay
        )
        warnings += [*zones, *sources.warnings]
        for file in files.values():
            warnings += file.on(grid)[1]
    except InputError as error:  # The zones may be why the files do not meet.
        raise InputError("; ".join([str(error), *zones])) from None
    network, remarks = site.on(grid, sources.times) if site else (None, [])
    warnings += remarks
    if fleet is None:
        return Case(grid, sources.forecast(files, network), warnings=warnings)
    if network:  # A car that comes back is renamed, and keeps the rule for its id.
        rules = network.wiring
        again = {
            new: rules[key] for new, old in fleet.renamed.items() if (key := rule_for(old, rules))
        }
        network = replace(network, wiring={**rules, **again})
    inside = [request for request in requests if overlaps(request, grid)]
    invalid = [row for row in fleet.invalid if may_overlap(row, grid)]
    outside = len(requests) - len(inside) + len(fleet.invalid) - len(invalid)
    warnings += fleet.warnings_for(invalid)
    if outside and not inside:
        warnings.append(f"no EV of {fleet.name} is in the horizon; move it with --start")
    warnings += fleet.left_warnings if replay else ()
    forecast = sources.forecast(files, network)
    return Case(grid, forecast, inside, invalid, outside, warnings, fleet.left)


def differing_zones(files: Sequence[SeriesFile | FleetFile]) -> list[str]:
    """A warning if some files were read in UTC for want of a zone, and another names one."""
    bare = [file.name for file in files if ASSUMED_UTC in file.understood]
    other = next((file for file in files if file.zone.utcoffset(None) != timedelta(0)), None)
    if not (bare and other):
        return []
    return [
        f"the zones differ: {other.name} is in {other.zone}, but {' and '.join(bare)} had no zone "
        "and went by UTC; give the local zone with --tz, or --tz UTC if that is right"
    ]


def with_root_phases(network: Network, phases: tuple[Series | Daily, ...]) -> Network:
    """With these phases of --base, or with none."""
    loads = {**network.loads, network.root: phases}
    return replace(network, loads={name: lines for name, lines in loads.items() if lines})


def may_overlap(row: InvalidRow, grid: Grid) -> bool:
    """An invalid row is placed by those of its times that can be read."""
    times_s = [time.timestamp() for time in (row.plug_in, row.deadline) if time]
    return not times_s or (min(times_s) < grid.end_s and max(times_s) >= grid.origin_s)


def _example(sources: Sources) -> tuple[SeriesFile, FleetFile]:
    log.info("no --base and no --fleet: running the built-in example, 100 synthetic homes")
    grid, base_kw, requests = example.street()
    zone = sources.times.zone or UTC
    series = Series(grid.edges_s(), base_kw * sources.base_options.scale)
    throttling = request_keywords(sources.fleet_options.throttling)
    requests = [replace(request, **throttling) for request in requests]
    remarks = [] if throttling else sources.fleet_options.unused_throttling()
    fleet = FleetFile("the example", requests, [], zone, "", remarks)
    return SeriesFile("the example", series, zone), fleet
