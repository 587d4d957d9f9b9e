"""`valleyfill region`, in real processes and on a real Dask cluster. All streets are synthetic."""

import csv
import json
import os
import re
import signal
import socket
import subprocess
import sys
from dataclasses import replace
from functools import partial
from operator import truediv

import psutil
import pytest
from distributed import SchedulerPlugin

from tests.browser import WIDTHS, browser, layout_faults, visit  # noqa: F401
from tests.cluster import local_cluster
from tests.processes import rows_of, valleyfill
from tests.street import at
from valleyfill import example
from valleyfill.case import Sources
from valleyfill.cli.region import region
from valleyfill.errors import InputError, RunError
from valleyfill.processes.cluster import connect
from valleyfill.region import ranking
from valleyfill.region.cases import read_cases
from valleyfill.region.jobs import Failure
from valleyfill.region.local import in_processes
from valleyfill.region.remote import on_cluster
from valleyfill.region.summary import failures_of

FLEET = ["transformer", "ev_id", "plug_in", "deadline", "energy_kwh", "power_kw"]
MARKUP, FORMULA, PATH = "<img src=x onerror=alert(1)></script>", '=1+1,"x"', "../../escaped"
LIMITS_KW = {"street": 99, MARKUP: 8, FORMULA: 12, PATH: 50, "007": 20, "idle": 11, "torn": 50}
PLAN = ("--seed", 5, "--rounds", 20)  # Giving up on an EV would take many more.
PROGRESS = r"planned \d+ of \d+\n"
RANKED = [MARKUP, FORMULA, "idle", "007", PATH, "street"]


def write(path, *rows):
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(rows)
    return path


def flat(name, kw=10, hours=range(12, 36)):
    return [(name, at(hour).isoformat(), kw) for hour in hours]


def ev(name, ev_id="a", plug_in=18, deadline=31):
    """Two hours at 7 kW."""
    return name, ev_id, at(plug_in).isoformat(), at(deadline).isoformat(), 14, 7


def typed(cell):
    return cell.removeprefix("'")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("region")


@pytest.fixture(scope="module")
def flags(folder):
    grid, base_kw, requests = example.street(20)
    times_s = grid.edges_s()[:-1].astype(int)
    base = [["transformer", "time", "kw"]]
    base += [("street", at(12 + n / 4).isoformat(), base_kw[n]) for n in range(len(times_s))]
    fleet = [FLEET]
    fleet += [
        ("street", r.ev_id, r.plug_in, r.deadline, r.energy_kwh, r.power_kw) for r in requests
    ]
    write(folder / "street-base.csv", *base)
    write(folder / "street-fleet.csv", *fleet)

    for name in (MARKUP, FORMULA, PATH, "007", "idle", "no limit"):
        base += flat(name)
    base += flat("torn", "broken")
    fleet += [ev(name) for name in (MARKUP, FORMULA, PATH, "007", "torn", "no base", "no limit")]
    fleet += [ev("007", "two\nlines"), (PATH, "bad", "soon", "later", 1, 1)]
    return [
        *("--base", write(folder / "base.csv", *base)),
        *("--fleet", write(folder / "fleet.csv", *fleet)),
        *("--limit-kw", write(folder / "limits.csv", ["transformer", "kw"], *LIMITS_KW.items())),
        *PLAN,
    ]


@pytest.fixture(scope="module")
def local(folder, flags):
    return valleyfill("region", *flags, "--out", folder / "local")


@pytest.fixture
def out(folder, local):
    return folder / "local"


def test_transformers_are_ranked_by_base_overload_plus_unplaced_energy_then_headroom(out):
    columns = ("overload_kwh", "over_limit_kwh", "unplaced_kwh", "arrival_overload_kwh")
    ranked = {typed(r["transformer"]): r for r in rows_of(out / "ranking.csv") if r["rank"]}
    assert list(ranked) == RANKED
    assert [row["rank"] for row in ranked.values()] == list("123456")
    figures = {name: tuple(float(row[key]) for key in columns) for name, row in ranked.items()}
    assert figures[MARKUP] == (2 * 24 + 14, 2 * 24, 14, 2 * 24 + 14)
    assert figures[FORMULA] == (14, 0, 14, (17 - 12) * 2)
    assert figures["007"] == (0, 0, 0, (24 - 20) * 2)
    assert figures["idle"] == (0, 0, 0, 0)
    assert [float(ranked[name]["headroom_kw"]) for name in RANKED[:5]] == [-2, 2, 1, 3, 33]


def test_bad_input_fails_only_its_own_transformer(local, out):
    summary = json.loads((out / "summary.json").read_text())
    causes = {r["transformer"]: r["error"] for r in rows_of(out / "ranking.csv") if not r["rank"]}
    assert causes == summary["failed"]
    assert causes.keys() == {"torn", "no base", "no limit"}
    assert 'base.csv, transformer "torn", line 242' in causes["torn"]
    assert "base.csv has no row" in causes["no base"]
    assert "limits.csv has no row" in causes["no limit"]
    assert local.returncode == 2
    assert all(cause in local.stderr for cause in causes.values())
    assert "Traceback" not in local.stderr


def test_the_summary_adds_up(out):
    summary = json.loads((out / "summary.json").read_text())
    totals_kw = [float(row["total_kw"]) for row in rows_of(out / "load.csv")]
    assert len(totals_kw) == len(RANKED) * 96
    assert summary["objective"] == pytest.approx(sum(kw**2 for kw in totals_kw))
    assert 0.9 * summary["objective"] < summary["lower_bound"] <= summary["objective"]
    assert summary["peak_kw"] == pytest.approx(max(totals_kw))
    assert summary["evs"] == 17
    assert (summary["statuses"]["unplaced"], summary["statuses"]["invalid"]) == (2, 1)
    assert summary["overload"] == {
        "overloaded": 2,
        "overload_kwh": 76,
        "arrival_overloaded": 3,
        "arrival_overload_kwh": 80,
    }


def test_names_stay_text_in_the_files(out):
    rows = [(r["transformer"], r["ev_id"], r["status"]) for r in rows_of(out / "schedule.csv")]
    assert [row for row in rows if row[0] != "street"] == [
        (PATH, "a", "scheduled"),
        (PATH, "bad", "invalid"),
        ("007", "a", "scheduled"),
        ("007", "two\nlines", "scheduled"),
        (MARKUP, "a", "unplaced"),
        (f"'{FORMULA}", "a", "unplaced"),
    ]
    assert rows_of(out / "ranking.csv")[1]["transformer"] == f"'{FORMULA}"
    names = {"schedule.csv", "load.csv", "ranking.csv", "report.html", "summary.json"}
    assert {path.name for path in out.iterdir()} == names


def test_the_report_opens_offline_and_shows_names_as_text(out, browser):  # noqa: F811
    url = (out / "report.html").as_uri()
    with visit(browser, url) as seen:
        seen.page.wait_for_selector("body.drawn")
        ranks = seen.page.locator("section:has(h2:text-is('Ranking')) td:nth-child(2)")
        assert ranks.all_inner_texts() == RANKED
        ticks = seen.page.locator(".chart").first.locator(".ytick").all_text_contents()
        assert ticks == [MARKUP[:23] + "…", FORMULA, "007"]
        assert "no base" in seen.page.locator("section").first.inner_text()
        assert seen.page.locator("img").count() == 0
        assert (seen.errors, seen.requests) == ([], [url])


@pytest.mark.parametrize("width", WIDTHS)
def test_no_label_of_the_report_overlaps_or_is_cut_off(out, browser, width):  # noqa: F811
    with visit(browser, (out / "report.html").as_uri(), width) as seen:
        seen.page.wait_for_selector("body.drawn")
        assert layout_faults(seen.page) == []


def test_a_transformer_gets_the_plan_that_run_gives_it_alone(folder, out):
    files = ["--base", folder / "street-base.csv", "--fleet", folder / "street-fleet.csv"]
    flags = ["--limit-kw", LIMITS_KW["street"], *PLAN, "--gateways", 1]
    assert valleyfill("run", *files, *flags, "--out", folder / "alone").returncode == 0
    for name in ("schedule.csv", "load.csv"):
        own = [row for row in rows_of(out / name) if row.pop("transformer") == "street"]
        assert own == rows_of(folder / "alone" / name)


@pytest.fixture
def pair(tmp_path):
    """The files of two transformers, of which `b` has the higher load."""
    base = write(tmp_path / "b.csv", ["transformer", "time", "kw"], *flat("a"), *flat("b", 20))
    fleet = write(tmp_path / "f.csv", FLEET, ev("a"), ev("b"))
    return Sources(files={"base": base}, fleet=fleet)


@pytest.fixture
def run_here(pair, tmp_path, monkeypatch):
    """Runs the command on the pair with no new process. Gives its exit code."""

    def run(*flags, crashing=()):
        def in_place(jobs):
            for name, job in jobs.items():
                yield name, Failure("crashed") if name in crashing else job()

        monkeypatch.setattr(ranking, "in_processes", in_place)
        words = ["--base", pair.files["base"], "--fleet", pair.fleet, "--out", tmp_path]
        return region.main(list(map(str, [*words, *PLAN, *flags])), standalone_mode=False)

    return run


def test_exit_codes(run_here, tmp_path):
    only_a = write(tmp_path / "limit.csv", ["transformer", "kw"], ["a", 12])
    assert run_here("--limit-kw", 27) == 0
    assert run_here("--limit-kw", 26) == 3
    assert run_here("--limit-kw", only_a) == 2
    assert run_here("--limit-kw", 26, crashing={"a"}) == 1
    assert [row["transformer"] for row in rows_of(tmp_path / "schedule.csv")] == ["b"]


def test_nothing_is_written_if_no_transformer_was_planned(run_here, tmp_path):
    with pytest.raises(RunError, match="crashed"):
        run_here(crashing={"a", "b"})
    with pytest.raises(InputError, match=r"no transformer could be planned.*--start"):
        run_here("--start", "2030-01-01")
    assert not (tmp_path / "summary.json").exists()


def test_without_a_limit_the_highest_peak_comes_first(run_here, tmp_path):
    assert run_here() == 0
    rows = rows_of(tmp_path / "ranking.csv")
    figures = [(row["transformer"], row["peak_kw"], row["overload_kwh"]) for row in rows]
    assert figures == [("b", "27.0", ""), ("a", "17.0", "")]


@pytest.mark.parametrize(
    ("part", "column", "field"),
    [("limit", "kw", "limit_kw"), ("target", "kw", "target_kw"), ("prices", "price", "prices")],
)
def test_a_series_is_shared_or_by_transformer(pair, tmp_path, part, column, field):
    def ends(*rows):
        files = pair.files | {part: write(tmp_path / "series.csv", *rows)}
        cases = read_cases(replace(pair, files=files)).values()
        return [getattr(case.forecast.on(case.grid), field)[[0, -1]].tolist() for case in cases]

    a = flat("a", 30, range(12, 24)) + flat("a", 40, range(24, 36))
    assert ends(["time", column], *(row[1:] for row in a)) == [[30, 40], [30, 40]]
    assert ends(["transformer", "time", column], *flat("b", 50), *a) == [[30, 40], [50, 50]]


def test_a_transformer_without_evs_leaves_the_region_at_an_equilibrium(pair, run_here, tmp_path):
    write(pair.fleet, FLEET, ev("a"))
    assert run_here() == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["transformers"]["b"]["evs"], summary["equilibrium"]) == (0, True)


def test_a_transformer_without_evs_begins_at_the_regions_first_plug_in(pair):
    week = [row for name in "ab" for row in flat(name, hours=range(7 * 24))]
    write(pair.files["base"], ["transformer", "time", "kw"], *week)
    write(pair.fleet, FLEET, ev("a", plug_in=66, deadline=79))
    assert [case.grid.origin_s for case in read_cases(pair).values()] == [at(66).timestamp()] * 2


def test_files_without_transformers_are_refused(pair):
    with pytest.raises(InputError, match="--base FILE and --fleet FILE"):
        read_cases(replace(pair, fleet=None))
    write(pair.fleet, FLEET[1:], ev("a")[1:])
    with pytest.raises(InputError, match=r'f\.csv has no column "transformer"'):
        read_cases(pair)


TROUBLE = {
    "before": partial(abs, -1),
    "raises": partial(truediv, 1, 0),
    "dies": partial(os._exit, 9),
    **{f"after {number}": partial(abs, -number) for number in range(4)},
}


def assert_the_others_survive(results, death):
    assert results.pop("raises") == Failure("ZeroDivisionError: division by zero")
    assert death in results.pop("dies").cause
    assert results == {"before": 1} | {f"after {number}": number for number in range(4)}


def test_a_local_job_that_raises_or_dies_fails_alone():
    before = set(psutil.Process().children())
    assert_the_others_survive(dict(in_processes(TROUBLE)), "status 9")
    assert set(psutil.Process().children()) <= before


def test_the_job_of_a_killed_local_process_runs_again(tmp_path):
    mark = tmp_path / "died"
    source = "mark.exists() or (mark.touch(), __import__('os')._exit(9))"
    assert dict(in_processes({"a": partial(eval, source, {"mark": mark})})) == {"a": True}


HANGING = """
import sys
from functools import partial
from valleyfill.region.local import in_processes

job = "import os, signal; os.write(2, b'%d\\\\n' % os.getpid()); signal.pause()"
try:
    list(in_processes({str(number): partial(exec, job) for number in range(99)}))
except KeyboardInterrupt:
    sys.exit(130)
"""


@pytest.mark.parametrize(("stop", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_no_busy_process_outlives_the_command(stop, status):
    with subprocess.Popen([sys.executable, "-c", HANGING], stderr=subprocess.PIPE) as parent:
        assert psutil.Process(int(parent.stderr.readline())).ppid() == parent.pid
        parent.send_signal(stop)
        # Every worker holds this pipe, so it ends only when they all have.
        assert b"Traceback" not in parent.stderr.read()
    assert parent.returncode == status


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"pip install 'valleyfill\[dask\]'"), connect("unused"):
        pass


def test_a_cause_that_many_transformers_share_is_one_message():
    failed = {"a": "torn"} | dict.fromkeys("bcdef", "lost the scheduler")
    assert failures_of({"failed": failed}) == [
        '"a" was not planned: torn',
        '"b", "c", "d", and 2 more were not planned: lost the scheduler',
    ]


def test_an_unreachable_scheduler_is_named(flags, tmp_path):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        hurry = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "0.1s"}
        run = valleyfill("region", *flags, "--scheduler", address, "--out", tmp_path, env=hurry)
    assert run.returncode == 1
    assert run.stderr.endswith(
        f"error: no Dask scheduler answers at {address}; check --scheduler\n"
    )


class KillOneWorker(SchedulerPlugin):
    """Kills the worker that is handed the fifth job, and notes every handing out."""

    def __init__(self, scheduler):
        self.scheduler, self.handed = scheduler, []

    def transition(self, key, start, finish, *args, **kwargs):
        if finish == "processing":
            self.handed.append(key)
            if len(self.handed) == 5:
                os.kill(self.scheduler.tasks[key].processing_on.pid, signal.SIGKILL)


@pytest.fixture(scope="module")
def cluster():
    with local_cluster() as running:
        yield running


def test_a_cluster_that_loses_a_worker_writes_the_same_files(cluster, flags, local, out, tmp_path):
    killer = KillOneWorker(cluster.scheduler)
    cluster.scheduler.add_plugin(killer, name="killer")
    run = valleyfill("region", *flags, "--scheduler", cluster.scheduler_address, "--out", tmp_path)
    cluster.scheduler.remove_plugin("killer")
    assert killer.handed.count(killer.handed[4]) == 2
    assert run.returncode == local.returncode
    assert re.sub(PROGRESS, "", run.stderr) == re.sub(PROGRESS, "", local.stderr)
    for file in out.iterdir():
        assert (tmp_path / file.name).read_bytes() == file.read_bytes(), file.name


def test_a_remote_job_that_raises_or_dies_fails_alone(cluster, monkeypatch):
    monkeypatch.setattr(cluster.scheduler, "allowed_failures", 0)  # Each restart takes a second.
    results = dict(on_cluster(TROUBLE, cluster.scheduler_address))
    assert_the_others_survive(results, "worker that took it died")


def test_what_was_done_survives_the_loss_of_the_scheduler(cluster):
    """The last test of the cluster, since it ends it."""
    address = cluster.scheduler_address
    results = on_cluster({"done": partial(abs, -1), "left": partial(abs, -2)}, address)
    assert next(results) == ("done", 1)
    cluster.close()
    assert list(results) == [("left", Failure(f"lost the Dask scheduler at {address}"))]
