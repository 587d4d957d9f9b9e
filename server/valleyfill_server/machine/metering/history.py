"""A meter's base load over the last weeks, and the forecast that this gives.

A quarter of an hour is expected to be like the same one of the last days, and of the same weekday
in the last weeks. Each of those two means counts half.
"""

from dataclasses import dataclass

import numpy as np

from valleyfill_core.arrays import Floats, Ints
from valleyfill_core.grid import Grid
from valleyfill_core.series import DAY_S, Series

BIN_S = 900
DAY = DAY_S // BIN_S
WEEK = 7 * DAY
KEPT = 4 * WEEK
SURE, LEAST_ERRORS = 0.9, 8
"""The margin is above this share of the last week's errors, once there are so many."""


@dataclass(frozen=True, eq=False)
class History:
    """An entry for each quarter of an hour, of which the last ends at `end_s`. NaN is not known."""

    end_s: int
    loads_kw: Floats
    errors_kw: Floats
    """By how much the load was above its forecast, in all lines together."""

    @staticmethod
    def empty(lines: int) -> "History":
        return History(0, np.zeros((0, lines)), np.zeros(0))

    def with_bin(self, end_s: int, load_kw: Floats, error_kw: float) -> "History":
        """What lies later is dropped: a clock has been set back."""
        gap = (end_s - self.end_s) // BIN_S - 1
        kept = slice(max(0, len(self.errors_kw) + min(0, gap)) if gap < KEPT else 0)
        unknown = np.full((gap if 0 < gap < KEPT else 0, len(load_kw)), np.nan)
        loads_kw = np.vstack([self.loads_kw[kept], unknown, load_kw])
        errors_kw = np.hstack([self.errors_kw[kept], unknown[:, 0], error_kw])
        return History(end_s, loads_kw[-KEPT:], errors_kw[-KEPT:])

    def forecast_kw(self, grid: Grid) -> Floats:
        """NaN for a time of day that it has never seen."""
        first, end = grid.origin_s // BIN_S, -(-grid.end_s // BIN_S)
        ahead = np.arange(first, end) - self.end_s // BIN_S
        daily_kw, weekly_kw = self._mean_kw(ahead, DAY, 7), self._mean_kw(ahead, WEEK, 4)
        bins_kw = _mean(np.array([daily_kw, weekly_kw]))
        edges_s = np.arange(first, end + 1.0) * BIN_S
        return np.array([Series(edges_s, line_kw).on(grid) for line_kw in bins_kw.T]).T

    def margin_kw(self) -> float | None:
        errors_kw = self.errors_kw[-WEEK:]
        known_kw = errors_kw[~np.isnan(errors_kw)]
        return max(0, float(np.quantile(known_kw, SURE))) if len(known_kw) >= LEAST_ERRORS else None

    def _mean_kw(self, ahead: Ints, period: int, count: int) -> Floats:
        rows = len(self.loads_kw) + ahead % period - period * np.arange(1, count + 1)[:, None]
        padded_kw = np.vstack([np.full(self.loads_kw.shape[1], np.nan), self.loads_kw])
        return _mean(padded_kw[np.maximum(0, rows + 1)])


def _mean(values: Floats) -> Floats:
    """Down the first axis, of those that are known."""
    counts = (~np.isnan(values)).sum(axis=0)
    return np.asarray(np.where(counts, np.nansum(values, axis=0) / np.maximum(1, counts), np.nan))
