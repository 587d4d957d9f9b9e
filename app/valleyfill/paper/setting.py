"""The paper's setting: 100 households for a day from 20:00, and EVs that are all alike."""

from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta, tzinfo

from valleyfill import example
from valleyfill.errors import InputError
from valleyfill.inputs import SeriesFile, choose_horizon
from valleyfill_core.arrays import Floats
from valleyfill_core.grid import Grid
from valleyfill_core.request import Request
from valleyfill_core.series import DAY_S, Series

HOUSEHOLDS = 100
POWER_KW, CHARGE_HOURS = 3.3, 4
SLOT_MINUTES, SLOTS = 15, 96
EVENING = time(20)
ONE_HOUSEHOLD_BELOW_KW = 10
"""A mean load that one household hardly reaches, and that a hundred hardly stay under."""


@dataclass(frozen=True, eq=False)
class Setting:
    grid: Grid
    base_kw: Floats
    """Of all households together."""
    source: str
    zone: tzinfo = UTC
    warnings: tuple[str, ...] = ()

    def time(self, slot: int) -> datetime:
        return datetime.fromtimestamp(self.grid.time_s(slot), self.zone)

    def fleet(self, evs: int) -> list[Request]:
        stay = self.time(0), self.time(SLOTS)
        return [Request(f"ev-{n}", *stay, POWER_KW * CHARGE_HOURS, POWER_KW) for n in range(evs)]


def synthetic() -> Setting:
    grid = _day_from(_first_evening_s(example.START.timestamp(), UTC))
    source = "a synthetic household curve, since the paper's own data is unavailable"
    return Setting(grid, HOUSEHOLDS * example.household_kw(grid), source)


def from_file(file: SeriesFile, start: datetime | None) -> Setting:
    """Without a `start`, the first whole day from 20:00; failing that, the file's first day."""
    if start is not None:
        grid, _ = choose_horizon(file, [], start, 24, SLOT_MINUTES)
    elif isinstance(file.series, Series):
        first_s, last_s = file.series.edges_s[[0, -1]].tolist()
        if last_s - first_s < DAY_S:
            raise InputError(f"{file.name} covers less than the 24 hours that the study needs")
        evening_s = _first_evening_s(first_s, file.zone)
        grid = _day_from(evening_s if evening_s + DAY_S <= last_s else first_s)
    else:
        grid = _day_from(_first_evening_s(example.START.timestamp(), file.zone))
    try:
        load_kw, warnings = file.on(grid)
    except InputError as error:  # The study's day has a fixed length.
        raise InputError(str(error).replace(" and --hours", "")) from None
    single = load_kw.mean() < ONE_HOUSEHOLD_BELOW_KW
    source = (
        f"{file.name} from {datetime.fromtimestamp(grid.origin_s, file.zone):%Y-%m-%d %H:%M}, "
        f"whose mean of {load_kw.mean():,.2f} kW is taken as that of "
        + ("one household" if single else f"all {HOUSEHOLDS} households")
    )
    base_kw = HOUSEHOLDS * load_kw if single else load_kw
    return Setting(grid, base_kw, source, file.zone, tuple(warnings))


def _day_from(time_s: float) -> Grid:
    return Grid(int(time_s), SLOT_MINUTES * 60, SLOTS)


def _first_evening_s(time_s: float, zone: tzinfo) -> float:
    evening = datetime.combine(datetime.fromtimestamp(time_s, zone), EVENING, zone)
    return (evening if evening.timestamp() >= time_s else evening + timedelta(days=1)).timestamp()
