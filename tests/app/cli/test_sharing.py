"""Throttled EVs through the commands, as real processes. The files are synthetic."""

import json

import pytest

from tests.processes import address_of, rows_of, started, valleyfill

STAY = "2025-01-14T00:00Z", "2025-01-14T02:00Z"
BASE = [f"2025-01-14T0{hour}:00Z,1" for hour in range(3)]
FLEET = "ev_id,plug_in,deadline,energy_kwh,power_kw"
CHARGE = f"{','.join(STAY)},8,4"


def written(path, *lines):
    path.write_text("\n".join(lines) + "\n")
    return path


def test_a_server_and_its_evs_tell_of_the_same_profiles(tmp_path):
    base = written(tmp_path / "base.csv", "time,kw", *BASE)
    fleet = written(tmp_path / "fleet.csv", FLEET, f"a,{CHARGE}")
    flags = ["--base", base, "--limit-kw", 5, "--goal", "soon", "--target", base, "--expect", 2]
    with started("serve", "--once", "--listen", "127.0.0.1:0", *flags, cwd=tmp_path) as server:
        both = ["--server", address_of(server), "--min-power-kw", 1]
        request = ["--plug-in", STAY[0], "--deadline", STAY[1], "--energy-kwh", 8, "--power-kw", 4]
        with started("ev", "--id", "b", *request, *both, "--json") as one:
            many = valleyfill("fleet", "--fleet", fleet, *both, "--out", tmp_path / "own")
            plan = json.loads(one.communicate()[0])
        log = server.communicate()[1]
    assert (server.returncode, one.returncode, many.returncode) == (3, 3, 3)
    assert "is not steered by --target" in log
    told = [{"ev_id": "b", "time": e["time"], "kw": str(e["kw"])} for e in plan["profile"]]
    own = rows_of(tmp_path / "own" / "profiles.csv")
    assert rows_of(tmp_path / "out" / "profiles.csv") == own + told
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert (summary["statuses"]["curtailed"], summary["fits_kwh"]) == (2, 16)
    assert summary["energy_kwh"] == pytest.approx(8, abs=0.05)


def test_a_region_ranks_by_what_is_curtailed(tmp_path):
    rows = [f"{name},{row}" for name in "AB" for row in BASE]
    base = written(tmp_path / "base.csv", "transformer,time,kw", *rows)
    charges = f"A,a,{CHARGE},", f"B,a,{CHARGE},1", f"B,b,{CHARGE},1"
    fleet = written(tmp_path / "fleet.csv", f"transformer,{FLEET},min_power_kw", *charges)
    done = valleyfill("region", "--base", base, "--fleet", fleet, "--limit-kw", 5, cwd=tmp_path)
    assert done.returncode == 3
    ranks = rows_of(tmp_path / "out" / "ranking.csv")
    assert [(r["transformer"], r["curtailed_evs"]) for r in ranks] == [("B", "2"), ("A", "0")]
    assert [float(r["overload_kwh"]) for r in ranks] == pytest.approx([8, 0], abs=0.05)
    profiles = rows_of(tmp_path / "out" / "profiles.csv")
    assert {(row["transformer"], row["ev_id"]) for row in profiles} == {("B", "a"), ("B", "b")}


def test_a_replay_gives_what_each_ev_had_when_it_really_left(tmp_path):
    base = written(tmp_path / "base.csv", "time,kw", *BASE)
    rows = [f"fixed,{CHARGE},,2025-01-14T00:30Z", f"throttled,{CHARGE},2,2025-01-14T00:45Z"]
    rows += [f"late,{CHARGE},2,2025-01-14T02:30Z", f"unknown,{CHARGE},,soon"]
    fleet = written(tmp_path / "fleet.csv", f"{FLEET},min_power_kw,left", *rows)
    replayed = valleyfill("replay", "--base", base, "--fleet", fleet, "--out", tmp_path)
    got = {
        r["ev_id"]: (r["status"], float(r["energy_kwh"]))
        for r in rows_of(tmp_path / "schedule.csv")
    }
    assert got == {
        "fixed": ("short", 2),
        "throttled": ("short", 3),
        "late": ("scheduled", 8),
        "unknown": ("scheduled", 8),
    }
    assert json.loads((tmp_path / "summary.json").read_text())["left_early"] == 2
    assert 'line 5: "soon"' in replayed.stderr
