import csv
import errno
import json
import os
import subprocess
import sys
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest

from tests.app.outputs.synthetic import ev, planned
from valleyfill import Plan, Status
from valleyfill.errors import InputError, RunError
from valleyfill.inputs import FleetOptions, InvalidRow, TimeOptions, read_fleet
from valleyfill.outputs import check_writable, publish, schedule_row, write_results, write_schedule

SHARED = Path(__file__).parents[4] / "shared"
OSLO = ZoneInfo("Europe/Oslo")


def rows(path: Path) -> list[dict[str, str]]:
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def contents(folder: Path) -> dict[str, str]:
    return {path.name: path.read_text() for path in folder.iterdir()}


def test_the_files_of_a_small_plan(tmp_path):
    result = planned([9, 1, 1.5, 9], [ev("a", 0, 1, 1.5), ev("b", 0.8, 0.9)])
    result = replace(result, zone=OSLO, invalid=[InvalidRow("c", 4, "no deadline")])
    summary = write_results(result, tmp_path / "new" / "out")
    files = contents(tmp_path / "new" / "out")
    assert sorted(files) == ["load.csv", "report.html", "schedule.csv", "summary.json"]
    assert json.loads(files["summary.json"]) == summary
    assert files["schedule.csv"].splitlines() == [
        "ev_id,status,start,end,power_kw,energy_kwh,short_kwh",
        "a,scheduled,2025-03-01T01:15:00+01:00,2025-03-01T01:37:30+01:00,4.0,1.5,0.0",
        "b,short,,,4.0,0.0,1.0",
        "c,invalid,,,,0.0,",
    ]
    assert files["load.csv"].splitlines()[:3] == [
        "time,base_kw,ev_kw,total_kw",
        "2025-03-01T01:00:00+01:00,9.0,0.0,9.0",
        "2025-03-01T01:15:00+01:00,1.0,4.0,5.0",
    ]


def test_a_repeated_hour_is_told_apart_by_its_offset(tmp_path):
    result = planned([1] * 8, [], start=datetime(2025, 10, 26, tzinfo=UTC))
    write_results(replace(result, zone=OSLO), tmp_path)
    times = [row["time"][11:] for row in rows(tmp_path / "load.csv")]
    assert times[::4] == ["02:00:00+02:00", "02:00:00+01:00"]


def test_ids_are_as_typed_but_never_formulas(tmp_path):
    plain, risky = ["007", 'a,"b"', "a\rb", "a\nb", " å "], ["=1+1", "+47", "-1", "@x", '=a,"b"']
    plans = [Plan(ev_id, Status.WAITING, None, None, 1, 0, 1) for ev_id in plain + risky]
    write_schedule(plans, [InvalidRow("=bad", 2, "no power")], UTC, tmp_path)
    written = rows(tmp_path / "schedule.csv")
    assert [row["ev_id"] for row in written] == plain + [f"'{i}" for i in (*risky, "=bad")]
    assert [row["status"] for row in written] == ["dropped"] * 10 + ["invalid"]


def test_a_control_character_in_an_id_is_spelled_out(tmp_path):
    cells = {
        "a\x1b[2Jb\x07": r"a\x1b[2Jb\x07",
        "a\0b\x7f\x9b": r"a\x00b\x7f\x9b",
        "\t=1+1": r"\t=1+1",
        "\r=1+1": "'\r=1+1",
        "a\u202eb\u2028": r"a\u202eb\u2028",
        "a\u00a0b\u200cc": "a\u00a0b\u200cc",  # Some languages write these.
    }
    plans = [Plan(ev_id, Status.WAITING, None, None, 1, 0, 1) for ev_id in cells]
    write_schedule(plans, [InvalidRow("bad\x1b", 2, "no power")], UTC, tmp_path)
    assert [row["ev_id"] for row in rows(tmp_path / "schedule.csv")] == [
        *cells.values(),
        r"bad\x1b",
    ]


def test_a_row_for_json_has_the_id_as_typed_and_numbers_as_numbers():
    plan = Plan("=a", Status.UNPLACED, None, None, 7.4, 0, 0.1 + 0.2)
    assert json.dumps(schedule_row(plan, OSLO)) == (
        '{"ev_id": "=a", "status": "unplaced", "start": null, "end": null, '
        '"power_kw": 7.4, "energy_kwh": 0.0, "short_kwh": 0.3}'
    )


@pytest.mark.parametrize(
    ("owner", "step", "call"), [(os, "fsync", 3), (Path, "replace", 1), (Path, "replace", 3)]
)
@pytest.mark.parametrize(
    ("fault", "raised"),
    [(OSError(errno.ENOSPC, "No space left"), RunError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_fault_leaves_the_earlier_files(tmp_path, monkeypatch, owner, step, call, fault, raised):
    earlier = {"a": "old", "c": "old", "notes": "the user's"}
    publish(tmp_path, earlier)
    real, calls = getattr(owner, step), []

    def failing(*arguments):
        calls.append(arguments)
        if len(calls) == call:
            raise fault
        return real(*arguments)

    monkeypatch.setattr(owner, step, failing)
    with pytest.raises(raised):
        publish(tmp_path, dict.fromkeys("abc", "new"))
    assert contents(tmp_path) == earlier
    publish(tmp_path, dict.fromkeys("abc", "new"))
    assert contents(tmp_path) == earlier | dict.fromkeys("abc", "new")


def test_a_folder_in_a_files_place_is_named(tmp_path):
    (tmp_path / "b").mkdir()
    with pytest.raises(RunError, match=r"\(b\).*--out"):
        publish(tmp_path, {"a": "new", "b": "new"})
    assert [path.name for path in tmp_path.iterdir()] == ["b"]


def test_the_check_of_out_leaves_nothing_and_refuses_what_is_no_folder(tmp_path):
    check_writable(tmp_path / "not" / "yet")
    assert contents(tmp_path) == {}
    (tmp_path / "file").touch()
    (tmp_path / "link").symlink_to(tmp_path / "nowhere")
    for out in ("file", "file/below", "link", "x" * 300):
        with pytest.raises(InputError, match="--out"):
            check_writable(tmp_path / out)


def test_importing_the_outputs_loads_no_charting_library():
    code = "import sys, valleyfill.outputs; sys.exit(bool({'plotly', 'jinja2'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.skipif(not (SHARED / "judge").exists(), reason="../shared/judge is absent")
def test_an_independent_judge_agrees_with_the_files(tmp_path):
    base, fleet = (SHARED / "cases" / "night-60" / name for name in ("base.csv", "fleet.csv"))
    result = planned(
        [float(row["kw"]) for row in rows(base)],
        read_fleet(fleet, TimeOptions(), FleetOptions()).requests,
        start=datetime.fromisoformat(rows(base)[0]["time"]),
    )
    summary = write_results(replace(result, zone=OSLO), tmp_path)
    command = [sys.executable, SHARED / "judge", base, fleet, tmp_path / "schedule.csv"]
    verdict = json.loads(subprocess.run(command, capture_output=True, check=False).stdout)
    assert verdict["faults"] == []
    for key in ("peak_kw", "peak_drawn_kw", "objective"):
        assert summary[key] == pytest.approx(verdict[key])
    for key in ("peak_kw", "objective"):
        assert summary["on_arrival"][key] == pytest.approx(verdict[f"uncontrolled_{key}"])
    assert summary["gap"] >= verdict["gap"]
    theorem_4_gap = summary["theorem_4"]["absolute_gap"] / verdict["relaxed_optimum"]
    assert theorem_4_gap == pytest.approx(verdict["theorem_4_gap"])
    load_kw = [float(row["total_kw"]) for row in rows(tmp_path / "load.csv")]
    assert sum(kw**2 for kw in load_kw) == pytest.approx(verdict["objective"])
