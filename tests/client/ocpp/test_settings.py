from dataclasses import replace
from datetime import datetime
from pathlib import Path

import pytest

from tests.client.ocpp.rig import USUAL
from valleyfill_client.ocpp.settings import read_site

EXAMPLE = Path(__file__).parents[3] / "examples" / "chargers.toml"


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "c.toml").write_text(text, encoding)
    return read_site(tmp_path / "c.toml", USUAL)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_example_overrides_the_defaults_key_by_key(tmp_path, encoding):
    site = read(tmp_path, EXAMPLE.read_text(), encoding)
    assert (site["garage"].energy_kwh, site["carport.2"].energy_kwh) == (25, USUAL.energy_kwh)
    supply = site["carport.2"].supply
    assert supply.limit(supply.power_kw, "A") == 16
    assert site["carport.2"].random_delay_s == 600
    assert site["stranger"] == USUAL


@pytest.mark.parametrize("departure", ['"23:00"', "23:00:00"])
@pytest.mark.parametrize(
    ("plug_in", "deadline"),
    [
        ("2020-10-24T18:00Z", "2020-10-24T21:00Z"),
        ("2020-10-24T21:00Z", "2020-10-25T22:00Z"),
        ("2020-10-24T23:30Z", "2020-10-25T22:00Z"),
    ],
)
def test_the_usual_departure_is_the_next_by_the_local_clock(tmp_path, departure, plug_in, deadline):
    site = read(tmp_path, f'tz = "Europe/Paris"\n[chargers.a]\ndeparture = {departure}')
    assert site["a"].deadline(datetime.fromisoformat(plug_in)) == datetime.fromisoformat(deadline)


@pytest.mark.parametrize(
    ("power_kw", "current_a", "phases"),
    [(1.38, 6, 1), (3.68, 16, 1), (7.36, 32, 1), (11, 15.9, 3), (22.08, 32, 3)],
)
def test_the_phases_follow_from_the_power_unless_given(power_kw, current_a, phases):
    supply = replace(USUAL, power_kw=power_kw).supply
    assert (supply.limit(supply.power_kw, "A"), supply.phases) == (current_a, phases)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[chargers.a]\npower = 11", "charger 'a': 'power' is not one of .*power_kw"),
        ("[chargers.a]\npower_kw = 11040", "power_kw must be a number from 0.1 to"),
        ("[chargers.a]\npower_kw = nan", "power_kw must be a number"),
        ('[chargers.a]\npower_kw = "11"', "power_kw must be a number"),
        ("[chargers.a]\nphases = true", "phases must be 1, 2 or 3"),
        ("[chargers.a]\nphases = 'L4'", "the phases 'L4' are not lines"),
        ("[chargers.a]\nversion = 2", "version must be"),
        ("[chargers.a]\nremote_start = 1", "remote_start must be true, false or a card"),
        ("[chargers.a]\npassword = 1234", "password must be text in quotes, and not empty$"),
        ('[chargers.a]\ndeparture = "07:00"', "departure needs a zone"),
        ('tz = "UTC"\n[chargers.a]\ndeparture = "7 pm"', "departure must be a time"),
        ("", "it has no table"),
        ('tz = "Mars/Olympus"', "tz must be a time zone"),
        ("[garage]\nphases = 1", r"tables such as \[chargers.garage\], not 'garage'"),
        ("[chargers]\nphases = 1", "charger 'phases': it must be a table"),
        ("[chargers.a]\npower_kw = 11,04", "line 2"),
        ("\n[chargers.'bjørn']", "line 2 is not UTF-8"),
    ],
)
def test_a_fault_is_named_with_its_place(tmp_path, text, message):
    with pytest.raises(ValueError, match=f"c.toml: .*{message}"):
        read(tmp_path, text, "latin-1")
