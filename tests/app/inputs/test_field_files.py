"""Small files in the forms that were met in the field, each with the flags that its user gave."""

import shlex
from pathlib import Path

import click
import pytest

from tests.app.inputs.clock import grid, utc
from valleyfill.case import read_case
from valleyfill.cli import options
from valleyfill.errors import InputError

FILES = Path(__file__).parents[4] / "shared" / "files"
pytestmark = pytest.mark.skipif(not FILES.is_dir(), reason="the files are not in ../shared")


@click.command()
@options.sources(options.base, options.fleet, options.objective)
def _gather(sources):
    return sources


def sources(line, *more):
    """A file's name begins with its part."""
    name, *flags = shlex.split(line)
    part = name.partition("-")[0]
    return _gather.main([f"--{part}", str(FILES / name), *flags, *more], standalone_mode=False)


def read(line):
    part = line.partition("-")[0]
    return sources(line).read_fleet() if part == "fleet" else sources(line).read(part)


TARIFFS = (
    "--base-column 'Import low' --base-add 'Import normal' "
    "--base-subtract 'Export low' --base-subtract 'Export normal'"
)
SERIES = [
    ("prices-without-unit.csv --price-unit MWh", "18:00", 60, [0.9501, 0.8204]),
    ("prices-brackets.csv", "19:00", 60, [0.3, -0.05]),
    ("prices-two-columns.csv --price-column Belgien", "18:00", 60, [0.07825]),
    ("prices-hour-ranges.csv", "18:00", 60, [0.18, 0.19]),
    ("prices-nested.json --price-column total", "18:00", 60, [0.4, 0.3]),
    ("base-from-to.csv", "18:00", 60, [2.5, 3.5]),
    ("base-bare-hours.csv --base-unit kW", "18:00", 60, [2.5]),
    ("base-settlement-periods.csv --base-unit MW --tz Europe/London", "17:00", 30, [20_037_000]),
    ("base-two-registers.csv --base-where 'Register=Afname Dag'", "18:00", 60, [0.18, 0.19]),
    ("base-nem12.csv", "03:00", 30, [1, 1]),
    ("base-unit-in-cells.csv", "20:00", 60, [0.21, 0.22]),
    (
        "base-two-sensors.csv --base-unit W --base-where entity_id=sensor.grid_power",
        "18:15",
        15,
        [4.1],
    ),
    ("base-running-total.csv --base-column 'Import kWh'", "18:00", 60, [4, 3]),
    (f"base-two-tariffs.csv {TARIFFS}", "18:00", 60, [4, 3, 2, 1]),
    ("base-times-across.csv", "18:00", 60, [4, 3, 2, 1]),
]


@pytest.mark.parametrize(("line", "start", "minutes", "values"), SERIES)
def test_a_series_has_its_values(line, start, minutes, values):
    found, _ = read(line).on(grid(f"2024-06-14T{start}", len(values), minutes))
    assert found == pytest.approx(values)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("prices-two-columns.csv", ["--price-column"]),
        ("base-two-registers.csv", ["Register", "--base-where"]),
        ("base-two-sensors.csv --base-unit W", ["entity_id", "--base-where"]),
        ("fleet-created-ended.csv", ["--power-kw"]),
    ],
)
def test_a_refusal_names_its_cause(line, words):
    with pytest.raises(InputError) as refusal:
        read(line)
    assert [word for word in words if word not in str(refusal.value)] == []


def test_prices_without_a_unit_are_doubted():
    file = read("prices-without-unit.csv")
    assert "assumed" in file.understood
    assert any("--price-unit" in warning for warning in file.warnings)


def test_a_running_total_is_said_to_be_one():
    assert "running total" in read("base-running-total.csv --base-column 'Import kWh'").understood


def test_times_that_mark_ends_are_read_so_or_warned_of():
    file = read("base-end-labels.csv --base-column Verbrauch --base-unit kWh --tz Europe/Vienna")
    (kw,), warnings = file.on(grid("2024-06-14T16:00", 1, 15))
    assert kw == pytest.approx(4) or any("--base-labels" in warning for warning in warnings)


def test_hours_across_the_columns_are_read():
    file = read("prices-hours-across.txt --price-column español")
    assert file.on(grid("2024-06-13T22:00", 2))[0] == pytest.approx([0.0405, 0.0415])


def test_files_in_different_zones_are_warned_of():
    case = read_case(sources("base-in-cet.csv", "--fleet", str(FILES / "fleet.csv")))
    assert any("--tz" in warning for warning in case.warnings)


@pytest.mark.parametrize(
    ("line", "charges"),
    [
        (
            "fleet-power-is-energy.csv --power-kw 22 --fleet-column 'energy_kwh=Consumo kWh'",
            [("18:00", 12, 22), ("18:30", 8, 22), ("19:00", 16, 22)],
        ),
        (
            "fleet-created-ended.csv --power-kw 7",
            [("18:01", 5.5, 7), ("18:02", 6.5, 7), ("18:03", 7.5, 7)],
        ),
        ("fleet-meter-readings.csv --power-kw 11", [("18:00", 11, 11), ("18:30", 5.5, 11)]),
        ("fleet-same-name.csv", [("18:00", 7, 7), ("18:30", 3, 3)]),
    ],
)
def test_a_fleet_has_its_charges(line, charges):
    assert [(r.plug_in, r.energy_kwh, r.power_kw) for r in read(line).requests] == [
        (utc(f"2024-06-14T{clock}"), kwh, kw) for clock, kwh, kw in charges
    ]
