"""`valleyfill paper`, with fewer runs than it makes for a user."""

import json
import re
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from tests.browser import WIDTHS, browser, layout_faults, visit  # noqa: F401
from valleyfill.cli.paper import paper
from valleyfill.errors import InputError
from valleyfill.inputs import TimeOptions, read_series
from valleyfill.paper import claims, figures, setting, study

SHARED = Path(__file__).parents[4] / "shared"


@pytest.fixture(scope="module", autouse=True)
def few_runs():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(study, "SIZES", (20, 100, 160))
        patch.setattr(study, "SIMULATIONS", 1)
        yield


@pytest.fixture(scope="module")
def found(few_runs):
    return study.conduct(setting.synthetic(), seed=1)


def setting_from(path, start=None):
    return setting.from_file(read_series(path, "base", TimeOptions()), start)


def write_hours(folder, kw, hours):
    """A synthetic, constant load from midnight."""
    rows = (f"2025-01-{1 + hour // 24:02}T{hour % 24:02}:00,{kw}\n" for hour in range(hours))
    (folder / "base.csv").write_text("time,kw\n" + "".join(rows))
    return folder / "base.csv"


def test_the_command_prints_the_claims_and_draws_the_figures(tmp_path, found):
    result = CliRunner(env={"COLUMNS": "300"}).invoke(paper, ["--seed=1", f"--out={tmp_path}"])
    assert result.exit_code == 0, result.output
    assert "synthetic" in result.stdout
    for claim in claims.claims(found):
        assert re.search(r" +".join(map(re.escape, claim.row())), result.stdout)

    page = (tmp_path / "paper.html").read_text("utf-8")
    assert re.findall(r"<h2>Figure (\d)", page) == list("4567")
    charts = re.findall(r'<script type="application/json">(.*?)</script>', page)
    escapes = {trace["name"]: trace["y"] for trace in json.loads(charts[4])["data"]}
    assert escapes == {f"{evs} EVs": runs[0].escape.tolist() for evs, runs in found.runs.items()}


@pytest.mark.parametrize("width", WIDTHS)
def test_no_label_overlaps_or_is_cut_off(tmp_path, found, browser, width):  # noqa: F811
    (tmp_path / "paper.html").write_text(figures.render(found), "utf-8")
    with visit(browser, (tmp_path / "paper.html").as_uri(), width) as seen:
        seen.page.wait_for_selector("body.drawn")
        assert layout_faults(seen.page) == []


def test_a_run_is_indexed_as_in_the_paper(found):
    for evs, (run,) in found.runs.items():
        added_kwh = (run.totals_kw - found.setting.base_kw).sum(axis=1) / 4
        assert added_kwh == pytest.approx([0] + [13.2 * evs] * 40, abs=1e-6)
        assert (len(run.escape), run.escape[0]) == (41, 1)
        # The escape probability of round k belongs to the plan of round k.
        same = (run.totals_kw[1:] == run.totals_kw[:-1]).all(axis=1)
        assert same.any()
        assert run.escape[1:][same] == pytest.approx(run.escape[:-1][same])
        assert run.r_tilde == pytest.approx(348.48 * evs / np.sum(run.totals_kw[20] ** 2))


def test_all_at_once_herds_and_one_at_a_time_is_slow(found):
    assert (found.at_once.total_kw - found.setting.base_kw).max() == pytest.approx(330)
    assert found.in_turn.rounds > 100
    assert np.ptp(found.in_turn.total_kw) < 4 * 3.3


@pytest.mark.parametrize(("escape", "r_tilde", "verdict"), [(0.2, 0.02, "yes"), (0.4, 0.03, "no")])
def test_the_verdicts_follow_the_measurements(found, escape, r_tilde, verdict):
    run = replace(found.runs[100][0], escape=np.full(41, escape), r_tilde=r_tilde)
    made_up = replace(found, runs={evs: [run] for evs in found.runs})
    verdicts = {claim.where: claim.row()[-1] for claim in claims.claims(made_up)}
    assert verdicts["Fig. 5"] == verdicts["Fig. 7a"] == verdict


@pytest.mark.parametrize("kw", [0.9, 90])
def test_a_file_is_one_household_or_a_hundred_by_its_mean(tmp_path, kw):
    assert setting_from(write_hours(tmp_path, kw, 24)).base_kw == pytest.approx([90] * 96)


@pytest.mark.parametrize(
    ("hours", "start_hour", "first_hour"), [(44, 0, 20), (43, 0, 0), (44, 7, 7)]
)
def test_the_day_begins_at_20_where_the_file_allows(tmp_path, hours, start_hour, first_hour):
    start = datetime(2025, 1, 1, start_hour, tzinfo=UTC) if start_hour else None
    assert setting_from(write_hours(tmp_path, 1, hours), start).time(0).hour == first_hour


def test_less_than_a_day_is_refused(tmp_path):
    with pytest.raises(InputError, match="less than the 24 hours"):
        setting_from(write_hours(tmp_path, 1, 23))
    with pytest.raises(InputError, match=r"move it with --start$"):
        setting_from(write_hours(tmp_path, 1, 24), datetime(2025, 1, 1, 5, tzinfo=UTC))


def test_flags_about_a_file_need_the_file(tmp_path):
    with pytest.raises(InputError, match="name it with --base"):
        CliRunner().invoke(paper, ["--base-scale=2", f"--out={tmp_path}"], catch_exceptions=False)


@pytest.mark.skipif(not SHARED.is_dir(), reason="the utility's load is not in ../shared")
def test_the_utilitys_household_and_the_case_cut_from_it_agree():
    one = SHARED / "data" / "load_sce_domsm11_2011-01-01_to_04.csv"
    hundred = setting_from(SHARED / "cases" / "paper" / "base.csv")
    assert setting_from(one, hundred.time(0)).base_kw == pytest.approx(hundred.base_kw)
