"""From requests to slots."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.core.literal import quick
from valleyfill.inputs import TimeOptions
from valleyfill.inputs.fleet.curve import read_curve
from valleyfill_core.grid import Grid
from valleyfill_core.request import Curve, Request
from valleyfill_core.shape import Shape, duration_s, energy_within, overlaps, window

MIDNIGHT = datetime(2025, 1, 1, tzinfo=UTC)
GRID = Grid(int(MIDNIGHT.timestamp()), 900, 96)
DATA = Path(__file__).parents[3] / "shared" / "data"
TAPERED = Curve((2, 8, 8, 8, 4, 2), step_s=900)
"""A synthetic charge of 8 kWh."""


def request(plug_in_h, deadline_h, energy_kwh, power_kw, **more):
    times = (MIDNIGHT + timedelta(hours=hours) for hours in (plug_in_h, deadline_h))
    return Request("ev", *times, energy_kwh, power_kw, **more)


def kwh(shape):
    return sum(shape.mean_w) / 4000


def test_the_papers_example_starts_in_slots_4_to_14():
    found = window(request(4 / 4, 20 / 4, 3.3 * 6 / 4, 3.3), GRID)
    assert (found.first, found.last, found.shape) == (4, 14, Shape((3300,) * 6, 3300))


@pytest.mark.parametrize(
    ("asked", "first", "last", "mean_w", "energy_kwh"),
    [
        pytest.param((1.01, 2.99, 2, 4), 5, 9, (4000, 4000), 2, id="rounded inward"),
        pytest.param((-5, 30, 1, 4), 0, 95, (4000,), 1, id="cut to the horizon"),
        pytest.param((0, 1, 1.25, 4), 0, 2, (4000, 1000), 1.25, id="a partial slot"),
        pytest.param((7.75, 8, 15, 11), 31, 31, (11000,), 2.75, id="short"),
        pytest.param((0, 1, 0.1 * 3, 0.4), 0, 1, (400,) * 3, 0.3, id="no slot for a crumb"),
        pytest.param((1.05, 1.2, 5, 4), 5, 5, (), 0, id="no whole slot"),
        pytest.param((0, 1, 0, 4), 0, 4, (), 0, id="no energy"),
    ],
)
def test_windows(asked, first, last, mean_w, energy_kwh):
    found = window(request(*asked), GRID)
    assert (found.first, found.last, found.shape.mean_w) == (first, last, mean_w)
    assert found.energy_kwh == pytest.approx(energy_kwh)


def test_a_start_delay_brings_the_last_start_forward():
    found = window(request(0, 7, 8, 4, start_delay_s=600), GRID)
    assert (found.last, found.shape.mean_w) == (19, (4000,) * 8 + (0,))


@pytest.mark.parametrize(
    ("hours", "inside"), [((-2, 0), False), ((-2, 0.1), True), ((0, 0), True), ((24, 25), False)]
)
def test_overlap_with_the_horizon(hours, inside):
    assert overlaps(request(*hours, 1, 1), GRID) == inside


def test_a_delayed_shape_spills_into_one_more_slot():
    assert Shape((4000, 2000), 4000).delayed(0.25) == Shape((3000, 2500, 500), 4000)


curves = st.builds(
    Curve,
    st.lists(st.sampled_from([0, 0.5, 3, 7, 11]), min_size=1, max_size=12).filter(any),
    st.sampled_from([60, 450, 1000]),
)


@settings(quick, max_examples=300)
@given(
    st.floats(-2, 23),
    st.floats(0, 20),
    st.floats(0, 80),
    st.sampled_from([0.001, 1.38, 3.7, 11, 350]),
    st.none() | curves,
    st.sampled_from([0, 600]),
)
def test_any_charge_fits_its_stay_and_holds_its_energy(
    plug_in_h, stay_h, energy_kwh, power_kw, curve, delay_s
):
    asked = request(
        plug_in_h, plug_in_h + stay_h, energy_kwh, power_kw, curve=curve, start_delay_s=delay_s
    )
    found = window(asked, GRID)
    assert 0 <= found.energy_kwh <= energy_kwh
    # Each slot is rounded to a whole watt.
    assert kwh(found.shape) == pytest.approx(found.energy_kwh, abs=1e-6 + len(found.shape) / 4000)
    if found.shape:
        assert GRID.time_s(found.first) >= asked.plug_in.timestamp()
        end_s = GRID.time_s(found.last + len(found.shape))
        assert end_s <= min(asked.deadline.timestamp(), GRID.end_s)
        assert 0 <= min(found.shape.mean_w) <= max(found.shape.mean_w) <= found.shape.peak_w
        assert found.shape.peak_w <= round(power_kw * 1000)


@pytest.mark.parametrize(
    ("energy_kwh", "power_kw", "mean_kw"),
    [
        pytest.param(8, 11, (2, 8, 8, 8, 4, 2), id="as measured"),
        pytest.param(12, 11, (2, 8, 8, 8, 8, 8, 4, 2), id="a longer bulk"),
        pytest.param(4, 11, (2, 8, 4, 2), id="a shorter bulk"),
        pytest.param(5, 4, (2, 4, 4, 4, 4, 2), id="capped"),
    ],
)
def test_a_curve_keeps_its_ramp_and_taper(energy_kwh, power_kw, mean_kw):
    shape = window(request(0, 24, energy_kwh, power_kw, curve=TAPERED), GRID).shape
    assert shape.mean_w == tuple(1000 * power for power in mean_kw)


def test_a_curve_in_a_short_stay_is_cut_off():
    found = window(request(0, 0.5, 8, 11, curve=TAPERED), GRID)
    assert (found.shape.mean_w, found.energy_kwh) == ((2000, 8000), 2.5)


@quick
@given(st.none() | curves, st.floats(0.1, 50), st.floats(0.01, 1))
def test_duration_and_energy_are_inverse(curve, energy_kwh, share):
    asked = request(0, 24, energy_kwh, 7.4, curve=curve)
    seconds = duration_s(asked, share * energy_kwh)
    assert energy_within(asked, seconds) == pytest.approx(share * energy_kwh)


@pytest.mark.skipif(not DATA.is_dir(), reason="the measured curves are not in ../shared")
@pytest.mark.parametrize("car", ["lexus", "nissan_leaf"])
def test_measured_curves(car):
    curve, _ = read_curve(DATA / f"curve_evcpw_{car}.csv", TimeOptions())
    minutes = np.r_[curve.power_kw, np.zeros(-len(curve.power_kw) % 15)]
    same = window(request(0, 24, curve.energy_kwh, 11, curve=curve), GRID).shape
    assert same.mean_w == pytest.approx(1000 * minutes.reshape(-1, 15).mean(axis=1), abs=1)

    by_minute = Grid(GRID.origin_s, 60, 1440)
    for share in (0.7, 2):
        asked = request(0, 24, share * curve.energy_kwh, 11, curve=curve)
        assert kwh(window(asked, GRID).shape) == pytest.approx(asked.energy_kwh, abs=0.01)
        taper_kw = np.mean(window(asked, by_minute).shape.mean_w[-6:-1]) / 1000
        assert taper_kw < 0.9 * np.median(curve.power_kw)
