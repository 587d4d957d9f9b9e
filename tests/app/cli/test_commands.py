"""The commands, as real processes over real sockets."""

import json
import signal
import subprocess
import sys
from contextlib import ExitStack

import psutil
import pytest

from tests.processes import (
    address_of,
    free_address,
    rows_of,
    started,
    starts_in,
    valleyfill,
    wait_for,
    write_street,
)
from tests.street import SHARED, needs_shared

STAY = ["--plug-in", "2025-01-14T19:00+01:00", "--deadline", "2025-01-15T08:00+01:00"]
CHARGE = ["--energy-kwh", 14, "--power-kw", 7]


def judged(case, out, *flags):
    files = [SHARED / "cases" / case / name for name in ("base.csv", "fleet.csv")]
    command = [sys.executable, SHARED / "judge", *files, out / "schedule.csv", *flags]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def flags_of(case):
    folder = SHARED / "cases" / case
    return ["--base", folder / "base.csv", "--fleet", folder / "fleet.csv", "--seed", 1]


def test_run_without_files_plans_the_synthetic_example(tmp_path):
    done = valleyfill("run", cwd=tmp_path)
    assert (done.returncode, "synthetic" in done.stderr) == (0, True)
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["equilibrium"]
    assert summary["lower_bound"] <= summary["objective"]
    assert summary["peak_kw"] < 0.6 * summary["on_arrival"]["peak_kw"]
    names = {path.name for path in (tmp_path / "out").iterdir()}
    assert names == {"schedule.csv", "load.csv", "summary.json", "report.html"}


@needs_shared
@pytest.mark.parametrize(
    ("case", "most"),
    [("paper", 0.003), ("night-60", 0.04), ("night-200", 0.03), ("night-1000", 0.015)],
)
def test_dsc_passes_the_judge(case, most, tmp_path):
    assert valleyfill("run", *flags_of(case), "--method", "dsc", "--out", tmp_path).returncode == 0
    verdict = judged(case, tmp_path)
    assert (verdict["faults"], verdict["left_out"]) == ([], 0)
    assert verdict["gap"] < most
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["objective"] == pytest.approx(verdict["objective"], rel=1e-12)


@needs_shared
def test_a_replayed_month_nearly_matches_hindsight(tmp_path):
    assert valleyfill("replay", *flags_of("month"), "--out", tmp_path).returncode == 0
    verdict = judged("month", tmp_path, "--no-bound")
    assert (verdict["faults"], verdict["left_out"]) == ([], 0)
    assert verdict["peak_kw"] <= 125
    assert json.loads((tmp_path / "summary.json").read_text())["hindsight_share"] >= 0.985


def test_a_seed_gives_one_schedule_however_the_evs_are_spread(tmp_path):
    base, fleet = write_street(tmp_path)
    plan = ["--seed", 7, "--limit-kw", 70]
    one = valleyfill("run", *base, *fleet, *plan, "--gateways", 1, "--out", tmp_path / "one")
    address = free_address()
    with started(
        "fleet", *fleet, "--server", address, "--gateways", 7, "--out", tmp_path / "evs"
    ) as evs:
        wait_for(evs, "waiting for the transformer")
        once = ["--once", "--expect", 30, "--listen", address, "--out", tmp_path / "server"]
        assert valleyfill("serve", *base, *plan, *once).returncode == evs.wait() == one.returncode
    expected = rows_of(tmp_path / "one" / "schedule.csv")
    assert rows_of(tmp_path / "evs" / "schedule.csv") == expected
    assert starts_in(tmp_path / "server") == starts_in(tmp_path / "one")


def test_single_evs_print_their_plans_and_all_count_toward_expect(tmp_path):
    base, _ = write_street(tmp_path)
    once = ["--once", "--expect", 2, "--listen", "127.0.0.1:0", "--out", tmp_path]
    with started("serve", *base, *once) as server:
        ev = ["ev", "--server", address_of(server), *CHARGE]
        past = ["--plug-in", "2020-01-01T00:00Z", "--deadline", "2020-01-01T09:00Z"]
        outside = valleyfill(*ev, "--id", "x", *past)
        assert (outside.returncode, "outside" in outside.stderr) == (2, True)
        brief = ["--plug-in", "2025-01-14T19:01Z", "--deadline", "2025-01-14T19:09Z"]
        with started(*ev, "--id", "brief", *brief) as other:
            row = json.loads(valleyfill(*ev, "--id", "=1+1", *STAY, "--json").stdout)
            assert other.stdout.read() == "brief: short, 0.00 kWh at 7 kW, 14.00 kWh short\n"
        assert server.wait() == 0
    assert (row["ev_id"], row["status"], row["energy_kwh"]) == ("=1+1", "scheduled", 14)
    assert row["start"].startswith("2025-01-15T0") and row["start"].endswith("+01:00")
    assert {ev_id: status for ev_id, (status, _) in starts_in(tmp_path).items()} == {
        "'=1+1": "scheduled",
        "brief": "short",
    }


@pytest.mark.parametrize("command", ["run", "replay"])
def test_evs_that_the_limit_leaves_out_give_exit_code_3(command, tmp_path):
    base, fleet = write_street(tmp_path, homes=10)
    done = valleyfill(command, *base, *fleet, "--limit-kw", 12, "--rounds", 12, "--out", tmp_path)
    assert done.returncode == 3
    assert "unplaced" in {status for status, _ in starts_in(tmp_path).values()}
    for row in rows_of(tmp_path / "load.csv"):
        assert float(row["total_kw"]) <= 12 or float(row["ev_kw"]) == 0


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--fleet", "missing.csv"], "missing.csv"),
        (["--limit-kw", "lots"], "--limit-kw"),
        (["--price-weight", "nan"], "--price-weight"),
        (["--start", "soon"], "--start"),
        (["--tz", "Mars/Olympus"], "Mars/Olympus"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_earlier_results(words, cause, tmp_path):
    base, fleet = write_street(tmp_path)
    (tmp_path / "schedule.csv").write_text("earlier")
    done = valleyfill("run", *base, *fleet, *words, "--out", tmp_path)
    (error,) = [line for line in done.stderr.splitlines() if line.startswith("error: ")]
    assert (done.returncode, cause in error, "Traceback" in done.stderr) == (2, True, False)
    assert (tmp_path / "schedule.csv").read_text() == "earlier"


@pytest.mark.parametrize(
    ("victim", "number", "code"),
    [("run", signal.SIGINT, 130), ("run", signal.SIGKILL, -9), ("worker", signal.SIGKILL, 1)],
)
def test_run_leaves_no_process_behind(victim, number, code, tmp_path):
    base, fleet = write_street(tmp_path, homes=2000)
    with started(
        "run", *base, *fleet, "--method", "dsc", "--rounds", 9999, "--out", tmp_path
    ) as run:
        wait_for(run, "round 1:")
        workers = psutil.Process(run.pid).children(recursive=True)
        (run if victim == "run" else workers[0]).send_signal(number)
        assert "Traceback" not in run.stderr.read()  # It ends when the last worker has let go.
        assert run.wait() == code
    assert workers
    if number == signal.SIGINT:
        assert not any(worker.is_running() for worker in workers)


def test_after_kill_9_the_same_command_ends_with_the_same_schedule_on_both_sides(tmp_path):
    base, fleet = write_street(tmp_path)
    address = free_address()
    serve = ["serve", *base, "--once", "--expect", 31, "--listen", address, "--round-timeout", 0.5]
    serve += ["--state", tmp_path / "state", "--out", tmp_path / "server"]
    with ExitStack() as stack:
        server = stack.enter_context(started(*serve))
        frozen = stack.enter_context(
            started("ev", "--server", address, "--id", "z", *STAY, *CHARGE)
        )
        wait_for(server, "1 of 31 EVs")
        frozen.send_signal(signal.SIGSTOP)
        evs = stack.enter_context(started("fleet", *fleet, "--server", address, "--out", tmp_path))
        wait_for(server, "31 of 31 EVs")
        server.kill()  # In mid-negotiation, which the frozen EV holds up.

        server = stack.enter_context(started(*serve))
        frozen.send_signal(signal.SIGCONT)
        wait_for(server, "negotiated")
        server.kill()  # With the plan stored, and perhaps half announced.

        server = stack.enter_context(started(*serve))
        assert (evs.wait(), frozen.wait(), server.wait()) == (0, 0, 0)
        on_server = starts_in(tmp_path / "server")
        assert on_server.pop("z")[0] == "scheduled"
    assert on_server == starts_in(tmp_path)


def test_a_frozen_client_is_dropped_and_the_others_are_planned(tmp_path):
    base, fleet = write_street(tmp_path)
    once = ["--once", "--expect", 31, "--round-timeout", 1, "--out", tmp_path / "server"]
    with started("serve", *base, *once, "--listen", "127.0.0.1:0") as server:
        address = address_of(server)
        with started("ev", "--server", address, "--id", "z", *STAY, *CHARGE) as frozen:
            wait_for(server, "1 of 31 EVs")
            frozen.send_signal(signal.SIGSTOP)
            assert (
                valleyfill("fleet", *fleet, "--server", address, "--out", tmp_path).returncode == 0
            )
            frozen.send_signal(signal.SIGCONT)
            assert (frozen.wait(), server.wait()) == (3, 3)
    assert starts_in(tmp_path / "server") == starts_in(tmp_path) | {"z": ("dropped", "")}
