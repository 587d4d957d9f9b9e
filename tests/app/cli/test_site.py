"""The synthetic site through the commands, as real processes."""

import json
from pathlib import Path

from tests.processes import address_of, rows_of, started, valleyfill

SITE = Path(__file__).parents[3] / "examples" / "site"


def test_a_server_places_the_example_and_tells_a_stray_ev_why_not(tmp_path):
    flags = ["--network", SITE / "network.toml", "--base", SITE / "base.csv", "--expect", 8]
    flags += ["--start", "2025-01-14T12:00Z", "--listen", "127.0.0.1:0", "--seed", 1]
    stay = ["--plug-in", "2025-01-14T18:00Z", "--deadline", "2025-01-15T06:00Z"]
    stray = ["--id", "x", *stay, "--energy-kwh", 8, "--power-kw", 3, "--circuit", "shed"]
    with started("serve", "--once", *flags, cwd=tmp_path) as server:
        there = ["--server", address_of(server)]
        with started("ev", *stray, "--phases", "L1", "--json", *there) as one:
            valleyfill("fleet", "--fleet", SITE / "fleet.csv", *there, "--out", tmp_path / "own")
            plan = json.loads(one.communicate()[0])
        server.communicate()
    assert (plan["status"], plan["cause"]) == ("unplaced", "the network has no circuit 'shed'")
    rows = {row["ev_id"]: row for row in rows_of(tmp_path / "own" / "schedule.csv")}
    assert [row["status"] for row in rows.values()] == ["scheduled"] * 7
    first, second = sorted((rows[i]["start"], rows[i]["end"]) for i in ("yard-1", "yard-2"))
    assert first[1] <= second[0], "the yard has room for one"
