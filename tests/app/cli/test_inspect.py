"""`valleyfill inspect`, on synthetic files."""

import pytest
from click.testing import CliRunner

from valleyfill.cli.inspect import inspect
from valleyfill.errors import InputError

DAY = "2024-03-15"


@pytest.fixture
def shown(tmp_path):
    def shown(content, *flags):
        (path := tmp_path / "export.csv").write_text(content)
        return CliRunner().invoke(inspect, [str(path), *flags])

    return shown


def test_a_load_shows_its_unit_zone_step_span_gaps_and_first_values(shown):
    rows = [
        f"{DAY} {hour}:00,{wh}"
        for hour, wh in zip(range(18, 22), (4000, "", 2000, 1000), strict=True)
    ]
    result = shown("\n".join(["time,Load (Wh)", *rows]), "--tz", "Europe/Oslo")
    assert result.exit_code == 0
    for text in (
        '"Load (Wh)": "4000", "2000", "1000"',
        "a base load (assumed; --as",
        "in Wh per row",
        "in Europe/Oslo",
        f"step 1 h, {DAY}T18:00+01:00 to {DAY}T22:00+01:00",
        "Gaps      1: ",
        f"{DAY}T18:00+01:00  4 kW",
    ):
        assert text in result.output


@pytest.mark.parametrize(
    ("header", "ends", "flags", "text"),
    [
        ("from,to,kWh", (19, 20), (), "18:00+00:00  5 kW"),
        ("from,to,EUR/MWh", (19, 20), (), "18:00+00:00  0.005 per kWh"),
        ("from,to,value", (19, 20), ("--price-unit", "kWh"), "18:00+00:00  5 per kWh"),
        ("from,to,kWh", (19, 23), (), "Read as   a fleet"),
        ("from,to,kWh", (19, 20), ("--as", "fleet", "--power-kw", "7"), "5 kWh at 7 kW"),
        (
            "arrival,departure,kWh",
            (19, 20),
            ("--power-kw", "7", "--fleet-tz", "Europe/Oslo", "--tz", "UTC"),
            f"{DAY}T17:00+00:00 to {DAY}T18:00+00:00",
        ),
    ],
)
def test_the_headers_or_the_flags_tell_what_a_file_holds(shown, header, ends, flags, text):
    rows = [f"{DAY} {18 + n}:00,{DAY} {end}:00,5" for n, end in enumerate(ends)]
    assert text in shown("\n".join([header, *rows]), *flags).output


def test_a_refused_file_still_shows_its_columns(shown):
    result = shown(f"time,a\x1b[2J,b\n{DAY} 18:00,1,2\n{DAY} 19:00,3,4")
    assert '"b": "2", "4"' in result.output
    assert "\\x1b" in result.output
    assert isinstance(result.exception, InputError)
    assert "--base-column" in str(result.exception)
