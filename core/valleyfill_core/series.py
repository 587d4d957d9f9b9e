"""Values over time, such as a base load or a price, and their means on a slot grid."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo

import numpy as np

from valleyfill_core.arrays import Floats, Ints
from valleyfill_core.grid import Grid

DAY_S = 86_400


@dataclass(frozen=True, eq=False)
class Series:
    """`values[i]` holds from `edges_s[i]` to `edges_s[i + 1]`, in Unix seconds. NaN is a gap."""

    edges_s: Floats
    values: Floats

    def on(self, grid: Grid) -> Floats:
        """The mean in each slot; NaN where any part of the slot has no value."""
        return _means(self.edges_s, self.values, grid.edges_s())

    def least_on(self, grid: Grid) -> Floats:
        """The lowest value in each slot; NaN as for `on`."""
        held, _, slots = _pieces(self.edges_s, self.values, grid.edges_s())
        return np.minimum.reduceat(held, np.searchsorted(slots, np.arange(grid.slots)))

    def last_day(self, zone: tzinfo) -> "Daily":
        """The last 24 hours, by the clock of `zone`. Hours without data take the mean."""
        minutes = Grid(int(self.edges_s[-1]) // 60 * 60 - DAY_S, 60, DAY_S // 60)
        values = self.on(minutes)
        known = ~np.isnan(values)
        latest = values[known] if known.any() else self.values[~np.isnan(self.values)][-1:]
        day = np.full(minutes.slots, latest.mean())
        day[(_clock_s(minutes.edges_s()[:-1], zone) // 60).astype(int)[known]] = values[known]
        return Daily(np.arange(0.0, DAY_S + 1, 60), day, zone)


@dataclass(frozen=True, eq=False)
class Daily:
    """The same every day. `edges_s` runs from 0 to 86,400: seconds on the clock of `zone`."""

    edges_s: Floats
    values: Floats
    zone: tzinfo = UTC

    @classmethod
    def constant(cls, value: float) -> "Daily":
        return cls(np.array([0.0, DAY_S]), np.array([float(value)]))

    def on(self, grid: Grid) -> Floats:
        """The mean in each slot."""
        if len(self.values) == 1:
            return np.full(grid.slots, self.values[0])
        # Clocks change on quarter hours, so within each piece the clock runs evenly.
        quarters = np.arange(-(-grid.origin_s // 900) * 900, grid.end_s, 900.0)
        pieces = np.union1d(grid.edges_s(), quarters)
        begins = _clock_s(pieces[:-1], self.zone)
        area = np.r_[0, np.cumsum(self.values * np.diff(self.edges_s))]
        lengths = np.diff(pieces)
        areas = np.interp(begins + lengths, self.edges_s, area)
        areas -= np.interp(begins, self.edges_s, area)
        return _means(pieces, areas / lengths, grid.edges_s())


def _clock_s(times_s: Floats, zone: tzinfo) -> Floats:
    """Seconds since midnight, as the clocks of `zone` show them."""
    # No two of these are half a day apart, so no change of the clocks falls between unseen.
    probes_s = [*times_s[:: max(1, int(40_000 // np.diff(times_s).max(initial=1)))], *times_s[-1:]]
    if len({_offset_s(time_s, zone) for time_s in probes_s}) == 1:
        return (np.floor(times_s) + _offset_s(times_s[0], zone)) % DAY_S
    offsets_s = [_offset_s(time_s, zone) for time_s in times_s.tolist()]
    return np.asarray((np.floor(times_s) + offsets_s) % DAY_S)


def _offset_s(time_s: float, zone: tzinfo) -> float:
    return (datetime.fromtimestamp(time_s, zone).utcoffset() or timedelta()).total_seconds()


def _means(edges_s: Floats, values: Floats, slot_edges_s: Floats) -> Floats:
    held, lengths_s, slots = _pieces(edges_s, values, slot_edges_s)
    shares = lengths_s / np.diff(slot_edges_s)[slots]
    return np.asarray(np.bincount(slots, held * shares, len(slot_edges_s) - 1), dtype=float)


def _pieces(edges_s: Floats, values: Floats, slot_edges_s: Floats) -> tuple[Floats, Floats, Ints]:
    """Cut at both kinds of edge. Gives each piece's value, its length and its slot."""
    inside = edges_s[slice(*np.searchsorted(edges_s, slot_edges_s[[0, -1]]))]
    pieces = np.union1d(slot_edges_s, inside)
    rows = np.searchsorted(edges_s, pieces[:-1], side="right") - 1
    covered = (rows >= 0) & (rows < len(values))
    held = np.where(covered, values[np.clip(rows, 0, len(values) - 1)], np.nan)
    return held, np.diff(pieces), np.searchsorted(slot_edges_s, pieces[:-1], side="right") - 1
