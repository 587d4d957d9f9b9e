"""The built-in example: a street of homes and their EVs. All of it is synthetic."""

from datetime import UTC, datetime, timedelta

import numpy as np

from valleyfill_core import draws
from valleyfill_core.arrays import Floats
from valleyfill_core.grid import Grid
from valleyfill_core.request import Request
from valleyfill_core.series import DAY_S

START = datetime(2025, 1, 14, 12, tzinfo=UTC)
"""The example runs for 24 hours from this noon."""

_NIGHT_KW = 0.5
_HUMPS = ((7.5, 1.3, 0.35), (13.0, 3.5, 0.3), (19.3, 2.3, 0.75))
"""Morning, day and evening: the hour of each, its width in hours, and its height in kW."""

_CHARGERS_KW = (3.7, 7.4, 11.0)
_CHARGER_SHARES = (0.3, 0.5, 0.2)
_GOLDEN_GAMMA = 0x9E3779B97F4A7C15
"""SplitMix64's step, which spreads consecutive numbers over all 64 bits."""


def household_kw(grid: Grid) -> Floats:
    """The mean load of one synthetic household in each slot, by the UTC clock."""
    hours = (grid.edges_s()[:-1] + grid.slot_s / 2) % DAY_S / 3600
    load_kw = np.full(grid.slots, _NIGHT_KW)
    for hour, width_h, height_kw in _HUMPS:
        apart_h = (hours - hour + 12) % 24 - 12
        load_kw += height_kw * np.exp(-0.5 * (apart_h / width_h) ** 2)
    return load_kw


def street(
    homes: int = 100,
    evs: int | None = None,
    seed: int = 0,
    *,
    slot_minutes: int = 15,
    part: slice = slice(None),
) -> tuple[Grid, Floats, list[Request]]:
    """A horizon, its base load in kW, and a fleet: by default three EVs to five homes.

    An EV depends only on the seed and its number, so `part` makes those rows of the fleet at no
    cost for the rest.
    """
    grid = Grid(int(START.timestamp()), slot_minutes * 60, 24 * 60 // slot_minutes)
    numbers = range(homes * 3 // 5 if evs is None else evs)[part]
    return grid, np.round(homes * household_kw(grid), 3), _requests(numbers, seed)


def _requests(numbers: range, seed: int) -> list[Request]:
    keys = np.arange(numbers.start, numbers.stop, numbers.step).astype(np.uint64) * _GOLDEN_GAMMA

    def uniform(trait: int) -> Floats:
        return draws.uniform(keys, draws.derive(seed, trait))

    def bell(trait: int) -> Floats:
        """Between -1 and 1, with a standard deviation of a third."""
        return (uniform(trait) + uniform(trait + 1) + uniform(trait + 2)) / 1.5 - 1

    # Hours after noon: home at about 18:30, and away at about 07:30.
    plug_in_h, deadline_h = 6.5 + 5 * bell(0), 19.5 + 3 * bell(3)
    power_kw = np.take(_CHARGERS_KW, np.searchsorted(np.cumsum(_CHARGER_SHARES[:-1]), uniform(6)))
    # Most top up a day's driving, and a few fill the battery. Nobody asks for more than fits.
    energy_kwh = np.minimum(11 * np.exp(1.8 * bell(7)), 0.7 * (deadline_h - plug_in_h) * power_kw)
    columns = (np.rint(plug_in_h * 3600), np.rint(deadline_h * 3600), energy_kwh.round(3), power_kw)
    return [
        Request(
            f"ev-{number + 1:03}",
            START + timedelta(seconds=plug_in_s),
            START + timedelta(seconds=deadline_s),
            energy,
            power,
        )
        for number, plug_in_s, deadline_s, energy, power in zip(
            numbers, *(column.tolist() for column in columns), strict=True
        )
    ]
