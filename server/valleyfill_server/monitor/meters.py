"""What each meter shows against its forecast, and what it means that one is stale."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from valleyfill_core.arrays import Floats
from valleyfill_core.grid import Grid
from valleyfill_server.machine.metering.history import BIN_S, History
from valleyfill_server.machine.metering.meter import Meter
from valleyfill_server.machine.metering.meters import ROOT, Meters

PAST_BINS = 24


class MeterReading(NamedTuple):
    """As `MeterReading` in operator.proto has it."""

    circuit: str
    stale: bool
    reading_kw: float | None
    phases_kw: list[float]
    age_s: float | None
    base_kw: float | None
    forecast_kw: float | None
    error_kw: float | None
    margin_kw: float | None


class Past(NamedTuple):
    """The base load of the last hours, in all lines together. NaN is not known."""

    grid: Grid
    measured_kw: Floats
    forecast_kw: Floats


def readings(meters: Meters, now_s: float) -> list[MeterReading]:
    return [
        _reading(name, meter, name in meters.stale, now_s)
        for name, meter in sorted(meters.by_circuit.items())
    ]


def _reading(name: str, meter: Meter, stale: bool, now_s: float) -> MeterReading:
    raw_kw = meter.readings.raw_kw
    base_kw = None if meter.base_kw is None else meter.base_kw.sum()
    figures = [
        None if raw_kw is None else now_s - meter.readings.read_s,
        base_kw,
        meter.expected_kw,
        None if base_kw is None else base_kw - meter.expected_kw,
        meter.margin_kw,
    ]
    return MeterReading(
        name,
        stale,
        None if raw_kw is None else _rounded(raw_kw.sum()),
        raw_kw.round(3).tolist() if raw_kw is not None and len(raw_kw) == 3 else [],
        *map(_rounded, figures),
    )


def _rounded(value: float | None) -> float | None:
    return None if value is None or np.isnan(value) else round(float(value), 3) + 0.0


def past(history: History | None, reading: MeterReading, now_s: float) -> Past:
    """Means of each quarter of an hour. The present one has the newest reading."""
    grid = Grid((int(now_s // BIN_S) - PAST_BINS) * BIN_S, BIN_S, PAST_BINS + 1)
    measured_kw, errors_kw = np.full((2, grid.slots), np.nan)
    if history:
        rows = len(history.errors_kw) + (grid.origin_s - history.end_s) // BIN_S
        rows_by_slot = rows + np.arange(grid.slots)
        known = (rows_by_slot >= 0) & (rows_by_slot < len(history.errors_kw))
        measured_kw[known] = history.loads_kw[rows_by_slot[known]].sum(axis=1)
        errors_kw[known] = history.errors_kw[rows_by_slot[known]]
    forecast_kw = measured_kw - errors_kw
    measured_kw[-1], forecast_kw[-1] = np.array([reading.base_kw, reading.forecast_kw], dtype=float)
    return Past(grid, measured_kw, forecast_kw)


def title(circuit: str) -> str:
    return "the meter" if circuit == ROOT else f"the meter of {circuit[:80]!r}"


def topic(circuit: str) -> str:
    return "meter_stale" if circuit == ROOT else f"meter_stale:{circuit}"


def staleness(meters: Meters, most_ev_kw: float | None) -> Iterator[tuple[str, str]]:
    """Warnings by topic. `most_ev_kw` is the outlook's."""
    for name in sorted(meters.stale):
        meter = meters.by_circuit[name]
        silence = f"is stale, with no reading for over {meters.metering.timeout_s:g} s"
        if meter.readings.raw_kw is None:
            silence = "has given no reading yet"
        bounds = ["its last readings allowed"] * (meter.readings.raw_kw is not None)
        bounds += ["the forecast with its margin allows"] * (not np.isnan(meter.expected_kw))
        gets = [f"what {' and '.join(bounds)}"] * bool(bounds)
        gets += [] if most_ev_kw is None else [f"{most_ev_kw:,g} kW in all"]
        effect = f"get no more than {', and at most '.join(gets)}" if gets else "are not held back"
        if most_ev_kw == 0:
            effect = "get nothing" + "; --failsafe-kw would allow them some" * (
                meters.metering.failsafe_kw is None
            )
        yield topic(name), f"{title(name)} {silence}, so the cars {effect}"
