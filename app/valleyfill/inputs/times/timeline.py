"""Lays rows out in time: through clock changes, in order, each with its length, and the gaps."""

from dataclasses import dataclass
from datetime import tzinfo
from typing import NamedTuple

import numpy as np

from valleyfill.inputs.cells.zones import localise
from valleyfill.inputs.times.parsing import Times
from valleyfill_core.arrays import Bools, Floats, Ints
from valleyfill_core.series import DAY_S

SHORT_GAP_S = 2 * 3600
"""The longest gap that is filled."""


@dataclass(frozen=True, eq=False)
class Pieces:
    """A stretch of time without holes. `rows` gives each piece's row, or -1 between rows."""

    edges_s: Floats
    rows: Ints


class Placed(NamedTuple):
    """Each row's Unix time, whether a clock change skips it, and whether it had to be guessed."""

    instants_s: Floats
    skipped: Bools
    guessed: Bools


def place(times: Times, zone: tzinfo, marks_end: bool) -> Placed:
    """In the repeated hour, the order of the rows tells the first pass from the second."""
    before, after = times.instants(zone)
    wall_s, skipped = times.wall_s, before > after
    instants = before.copy()
    rows = np.flatnonzero(~np.isnan(wall_s))
    steps = np.sign(np.diff(wall_s[rows]))
    if steps.sum() < 0:
        rows = rows[::-1]
    # A file in order steps back too: once as the clocks do, or from day to day.
    in_order = min((steps > 0).sum(), (steps < 0).sum()) <= max(1, 0.2 * len(steps))
    seen: set[float] = set()
    previous_s, second_pass = -np.inf, False
    for row in rows[(before < after)[rows]].tolist():
        same_night = abs(wall_s[row] - previous_s) < DAY_S
        second_pass = in_order and same_night and (second_pass or wall_s[row] < previous_s)
        if second_pass or wall_s[row] in seen:
            instants[row] = after[row]
        previous_s = wall_s[row]
        seen.add(previous_s)
    if marks_end:
        # An interval that ends as the clocks change may be labelled by the old clock.
        old, new = localise(np.where(np.isnan(times.offset_s), wall_s - 1, np.nan), zone)
        skipped &= old > new
        closing = rows[((old < new) & (before == after))[rows]]
        twice = closing[:-1][np.diff(wall_s[closing]) == 0]
        instants[twice] = old[twice] + 1
    return Placed(instants, skipped, (before < after) & (not in_order))


def usual_step_s(labels_s: Floats) -> float:
    steps = np.sort(np.diff(labels_s))
    return float(steps[(len(steps) - 1) // 2])


def lengths_s(starts_s: Floats, holds: bool) -> Floats:
    """How long each of two or more sorted rows lasts: until the next, unless rows are missing.

    Only a file with a steady step can be seen to miss rows. Where values are set now and then
    and stand until they change (`holds`), any other file is taken as it is.
    """
    steps, usual = np.diff(starts_s), usual_step_s(starts_s)
    run = np.cumsum(np.r_[True, np.diff(steps) != 0])
    # A file may change its step, as from hours to quarter hours; a run of four sets a new one.
    steady = (np.abs(steps - usual) <= 0.1 * usual) | (np.bincount(run)[run] >= 4)
    if steady.mean() < 0.6 or steady.sum() < (8 if holds else 2):
        silence_s = np.inf if holds else max(10 * usual, 3 * SHORT_GAP_S)
        steps = np.where(steps > silence_s, usual, steps)
        return np.append(steps, steps[-1])
    known = np.flatnonzero(steady)
    following = np.searchsorted(known, np.arange(len(steps)))
    before = steps[known[np.maximum(following - 1, 0)]]
    after = steps[known[np.minimum(following, len(known) - 1)]]
    missing = ~steady & (steps > 1.5 * np.maximum(before, after))
    return np.append(np.where(missing, before, steps), steps[known[-1]])


def stated_lengths_s(starts: Times, ends: Times) -> Floats:
    """The length of each row by its own end; NaN where that makes no sense."""
    lengths = ends.wall_s - starts.wall_s - np.nan_to_num(ends.offset_s - starts.offset_s)
    by_clock = (ends.clock_s - starts.clock_s - 1) % DAY_S + 1
    lengths = np.where(np.isnan(ends.day_s), by_clock, lengths)
    lengths[~(lengths > 0)] = np.nan
    # An end may be the last second or minute that belongs to the row: 00:14:59, or 00:14.
    lengths += (lengths % 60 == 59) + 60 * (lengths % 300 == 240) * (lengths > 240)
    return lengths


def lay_out(starts_s: Floats, lengths: Floats) -> Pieces:
    """A short hole is cut into steps, so that it fills as empty rows would."""
    holes = np.r_[np.diff(starts_s) - lengths[:-1], 0]
    steps = np.where(holes <= SHORT_GAP_S, np.clip(np.round(holes / lengths), 1, 24), 1)
    counts = np.where(holes > 1e-3, steps, 0).astype(int) + 1
    rows = np.repeat(np.arange(len(starts_s)), counts)
    nth = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)
    into_hole = lengths[rows] + (nth - 1) * (holes / steps)[rows]
    edges_s = np.r_[starts_s[rows] + np.where(nth > 0, into_hole, 0), starts_s[-1] + lengths[-1]]
    return Pieces(edges_s, np.where(nth > 0, -1, rows))


def gaps(values: Floats) -> list[tuple[int, int]]:
    """Each run of NaN, as a range of indices."""
    turns = np.flatnonzero(np.diff(np.r_[False, np.isnan(values), False])).tolist()
    return list(zip(turns[::2], turns[1::2], strict=True))


def fill(edges_s: Floats, values: Floats, gap: tuple[int, int], lowest: bool) -> None:
    """Fills a gap with a straight line between its neighbours, or with the lower of them."""
    first, end = gap
    around = np.array([index for index in (first - 1, end) if 0 <= index < len(values)])
    middles_s = (edges_s[first:end] + edges_s[first + 1 : end + 1]) / 2
    line = np.interp(middles_s, (edges_s[around] + edges_s[around + 1]) / 2, values[around])
    values[first:end] = values[around].min() if lowest else line
