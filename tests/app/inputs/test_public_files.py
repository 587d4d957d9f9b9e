"""Files as their publishers give them. The expected values were read off the files' own lines."""

from pathlib import Path

import pytest

from tests.app.inputs.clock import grid, utc
from valleyfill.inputs import (
    BaseOptions,
    FleetOptions,
    TimeOptions,
    parse_zone,
    read_fleet,
    read_series,
)
from valleyfill.inputs.fleet.curve import read_curve

DATA = Path(__file__).parents[4] / "shared" / "data"
pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="the public files are not in ../shared")

SERIES = {
    "load_entsoe_ch_2020.csv": (
        BaseOptions(column="Actual Total Load", scale=0.001),
        {"2020-03-29T00:00": [7051, 6958], "2020-10-24T23:00": [7168, 6957, 7112, 6886]},
    ),
    "load_smard_de_2025.csv": (
        BaseOptions(column="Netzlast", scale=0.001),
        {"2025-03-30T00:00": [39485.14, 39289.17], "2025-10-26T00:00": [40843.99, 40237.03]},
    ),
    "load_london_2013_jan_feb.csv": (
        BaseOptions(column="sum_all", unit="kWh"),
        {"2013-01-01T00:00": [51.106 + 46.054]},
    ),
    "load_sce_domsm11_2011-01-01_to_04.csv": (BaseOptions(), {"2011-01-04T22:00": [0.908, 0.785]}),
    "prices_entsoe_de_2024.csv": (BaseOptions(), {"2024-03-31T00:00": [0.06671, 0.06498]}),
}


@pytest.mark.parametrize("name", SERIES)
def test_series(name):
    options, expected = SERIES[name]
    time_options = TimeOptions(parse_zone("Europe/Berlin") if "smard" in name else None)
    file = read_series(DATA / name, "prices" if "prices" in name else "base", time_options, options)
    for start, values in expected.items():
        assert file.on(grid(start, len(values))) == (pytest.approx(values), [])


@pytest.mark.parametrize(
    ("name", "zone", "valid", "invalid", "first"),
    [
        ("norway_dataset1.csv", "Europe/Oslo", 6844, 34, ("2018-12-21T09:20", 3 * 60, 0.3)),
        ("uk_dft_2017.csv", "Europe/London", 5000, 0, ("2017-12-31T14:46", 194 * 60, 2.4)),
        ("acn_caltech_2021.json", "UTC", 1189, 0, ("2021-05-01T20:42:47", 2965, 30.936)),
    ],
)
def test_fleets(name, zone, valid, invalid, first):
    time_options = TimeOptions(parse_zone(zone))
    file = read_fleet(DATA / f"sessions_{name}", time_options, FleetOptions(power_kw=7.2))
    request = file.requests[0]
    stay_s = (request.deadline - request.plug_in).total_seconds()
    assert (len(file.requests), len(file.invalid)) == (valid, invalid)
    assert (request.plug_in, stay_s, request.energy_kwh) == (utc(first[0]), *first[1:])


@pytest.mark.parametrize(
    ("car", "first"), [("lexus", (1.165, 5.734)), ("nissan_leaf", (5.96, 5.949))]
)
def test_curves(car, first):
    curve, warnings = read_curve(DATA / f"curve_evcpw_{car}.csv", TimeOptions())
    assert (curve.power_kw[:2], curve.step_s, warnings) == (first, 60, [])
