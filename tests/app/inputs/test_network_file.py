"""Network files, loads by phase and the places of EVs. All files are synthetic."""

import re

import pytest

from tests.street import MIDNIGHT_S, at, request
from valleyfill import plan
from valleyfill.case import Sources, read_case
from valleyfill.errors import InputError
from valleyfill.inputs import BaseOptions, FleetOptions, TimeOptions, read_network, read_series
from valleyfill.online.serving import _purpose
from valleyfill_core.grid import Grid
from valleyfill_core.transformer.network import Circuit
from valleyfill_core.wiring import Place

ROOT = "voltage_v = 230\n[circuits.main]\namps = 63\n"
SITE = ROOT + '[circuits.garage]\nparent = "main"\namps = 16\n'
RULES = SITE + "[wiring]\n"
GRID = Grid(MIDNIGHT_S, 3600, 2)
PHASES = "time,l1_kw,l2_kw,l3_kw\n2025-01-14T00:00Z,1,2,3\n2025-01-14T01:00Z,4,5,6\n"
FLEET = "ev_id,plug_in,deadline,energy_kwh,power_kw"
CHARGE = "2025-01-14T00:00Z,2025-01-14T01:00Z,1,2"


@pytest.fixture
def put(tmp_path):
    def put(name, text):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path / name

    return put


def test_every_key_is_read(put):
    put("g.csv", PHASES)
    text = ROOT.replace("230", "120") + 'kw = 20.5\ndelta_primary = true\n[circuits."g 1"]\n'
    text += 'parent = "main"\nbase = "g.csv"\n[wiring]\n"g*" = {circuit = "g 1", phases = "l3-l1"}'
    network, warnings = read_network(put("n.toml", text)).on(GRID, TimeOptions())
    assert network.circuits == {"main": Circuit(None, 63, 20.5, True), "g 1": Circuit("main")}
    assert (network.voltage_v, network.wiring, warnings) == (120, {"g*": ("g 1", "L1-L3")}, [])
    assert [line.on(GRID).tolist() for line in network.loads["g 1"]] == [[1, 4], [2, 5], [3, 6]]


def test_a_missing_voltage_is_warned_of(put):
    assert "230 V is assumed" in read_network(put("n.toml", "[circuits.a]\namps = 1")).warnings[0]


WRONG = [
    (SITE + "amp = 1", 'unknown key circuits.garage.amp; did you mean "amps"?'),
    (SITE + 'colour = "x"', "unknown key circuits.garage.colour"),
    ("[circuit.a]", 'unknown key circuit; did you mean "circuits"?'),
    (SITE + "amps = 2", "line 7"),
    ("", "no circuits"),
    ("[[circuits]]", "circuits must be a table, not a list"),
    (SITE.replace('"main"', '"Main"'), 'parent: there is no circuit "Main"; did you mean "main"?'),
    (SITE.replace('"main"', '"garage"'), "circuits.garage.parent leads in a circle"),
    (SITE.replace("amps = 63", 'parent = "garage"'), "no circuit is the root"),
    (SITE + "[circuits.shed]", '"main", "shed"'),
    *[
        (f"{SITE}kw = {value}", "circuits.garage.kw must be a positive number")
        for value in ("0", "-1", "true", "nan", "inf", '"16"', "[1]", "9" * 400, "07:00:00")
    ],
    (SITE.replace("230", "0"), "voltage_v must be a positive number"),
    (SITE + "delta_primary = 1", "must be true or false"),
    ("[circuits.a]\nkw = 1\ndelta_primary = true", "needs amps"),
    (ROOT + 'base = "b.csv"', "circuits.main.base: a circuit without a parent"),
    (SITE + 'base = "absent.csv"', "circuits.garage.base: "),
    (SITE + 'base = "short.csv"', "but the horizon runs"),
    (SITE + 'base = "one.csv"', "a network needs all three"),
    (SITE + 'base = "\\u0000"', "base must be some text"),
    (RULES + 'a = {circuit = "shed"}', 'wiring.a.circuit: there is no circuit "shed"'),
    (RULES + 'a = {phases = "L4"}', "wiring.a.phases: the phases 'L4'"),
    (RULES + "a = {phases = 3}", "wiring.a.phases must be some text"),
    (RULES + 'a = {phase = "L1"}', 'did you mean "phases"?'),
    (RULES + 'a = "garage"', "wiring.a must be a table"),
    (RULES + "a = {}", "neither"),
    (RULES + '"a*b" = {phases = "L1"}', "a star may stand only at the end"),
    (RULES + '"" = {phases = "L1"}', "1 to 128 bytes"),
    (f'[circuits."{"é" * 65}"]', "1 to 128 bytes"),
    ("a = " + "[" * 5000, "nested too deeply"),
    (SITE.encode("utf-8-sig"), "byte order mark"),
    (SITE.encode("utf-16"), "UTF-16"),
    (SITE.encode("utf-16-be"), "UTF-16"),
    ((SITE + "# é").encode("cp1252"), "line 7 is not UTF-8"),
]


@pytest.mark.parametrize(("text", "cause"), WRONG, ids=range(len(WRONG)))
def test_a_wrong_file_is_refused_with_its_line_or_key(put, text, cause):
    put("short.csv", "time,kw\n2025-01-14T00:00Z,1\n2025-01-14T00:30Z,1\n")
    put("one.csv", "time,l2_kw\n00:00,1\n12:00,2\n")
    with pytest.raises(InputError, match=rf"n\.toml: .*{re.escape(cause)}"):
        read_network(put("n.toml", text)).on(GRID, TimeOptions())


def test_without_a_network_phases_are_summed_unless_a_column_was_taken_before(put):
    def read(text, **flags):
        file = read_series(put("b.csv", text), "base", TimeOptions(), BaseOptions(**flags))
        return file.on(GRID)[0].tolist()

    assert read(PHASES) == [6, 15]
    assert read(PHASES, column="l2_kw") == [2, 5]
    assert read("time,l1_kw,l2_kw,l3_kw,kw\n00:00,1,2,3,9\n01:00,1,2,3,8\n") == [9, 8]
    with pytest.raises(InputError, match="several columns"):
        read("time,l1_kw,l2_kw,l3_kw,heat_kw\n00:00,1,2,3,9\n01:00,1,2,3,8\n")


def test_the_flags_of_the_base_apply_to_it_alone(put):
    base, network = put("b.csv", PHASES), put("n.toml", SITE + 'base = "b.csv"')
    sources = Sources(files={"base": base}, network=network, base_options=BaseOptions(scale=2))
    case = read_case(sources)
    outlook = case.forecast.on(GRID)
    assert outlook.own_kw["main"].tolist() == [[2, 4, 6], [8, 10, 12]]
    assert outlook.base_kw.tolist() == [18, 45]
    put("n.toml", SITE.replace("16", "15") + 'base = "b.csv"')
    assert _purpose(read_case(sources)) != _purpose(case)


def test_a_bad_place_counts_only_on_a_network_and_after_the_wiring(put):
    places = {"a": "garage,l2", "b": "shed,L1", "c": "garage,3", "w": "shed,3", "e": "n/a,"}
    rows = [f"{ev_id},{CHARGE},{place}" for ev_id, place in places.items()]
    rows.append("w,2025-01-14T01:00Z,2025-01-14T02:00Z,1,2,,")
    given = {
        "files": {"base": put("b.csv", PHASES)},
        "fleet": put("f.csv", "\n".join([f"{FLEET},Board,phases", *rows])),
        "fleet_options": FleetOptions({"circuit": "Board"}),
    }
    assert len(read_case(Sources(**given)).requests) == 6
    network = put("n.toml", RULES + 'w = {circuit = "garage", phases = "L3"}')
    case = read_case(Sources(**given, network=network))
    assert [(row.ev_id, row.line) for row in case.invalid] == [("b", 3), ("c", 4)]
    assert "no circuit 'shed'" in case.invalid[0].cause
    assert {
        r.ev_id: case.forecast.network.place(r.ev_id, Place(r.circuit or "", r.phases or ""))
        for r in case.requests
    } == {"a": ("garage", "L2"), "w": ("garage", "L3"), "w#2": ("garage", "L3"), "e": ("main", "")}


def test_plan_keeps_a_network_and_refuses_a_place_that_is_not_on_it(put):
    def planned(circuit, **more):
        cars = [request(i, 0, 1, 3, 3, circuit=circuit, phases="L1") for i in "ab"]
        return sorted(p.status for p in plan([0] * 4, cars, start=at(0), **more).plans.values())

    path = put("n.toml", SITE)
    assert planned("garage", network=str(path)) == ["scheduled", "unplaced"]
    assert planned("main", network=path) == planned("shed" * 99) == ["scheduled"] * 2
    with pytest.raises(ValueError, match="EV 'a': the network has no circuit 'shed'"):
        planned("shed", network=path)
