"""The results of throttled and mixed fleets."""

from dataclasses import replace
from datetime import UTC, datetime

import pytest

from tests.app.outputs.synthetic import at, ev, planned
from tests.processes import rows_of
from valleyfill.outputs import describe, publish, summarise, write_schedule
from valleyfill.outputs.assessment import Assessment
from valleyfill.outputs.axis import TimeAxis
from valleyfill.outputs.charge_charts import bar_chart, group_chart


def throttled(*args, least_kw=1.0):
    return replace(ev(*args), min_power_kw=least_kw)


@pytest.fixture(scope="module")
def tight():
    """Two cars want 8 kWh each, and there is room for 4 kW over 2 h."""
    return planned([1] * 8, [throttled(name, 0, 2, 8, 4) for name in ("=a", "b")], limit=5)


def with_profiles(result, *profiles):
    plans = [
        replace(plan, profile=tuple((at(hours), kw) for hours, kw in profile))
        if profile
        else replace(plan, start=None, end=None, profile=())
        for plan, profile in zip(result.plans, profiles, strict=True)
    ]
    return replace(result, plans=plans)


def test_the_summary_says_what_was_possible(tight):
    summary = summarise(tight)
    assert (summary["statuses"]["curtailed"], summary["throttled"]) == (2, 2)
    energies = [summary[key] for key in ("energy_kwh", "most_kwh", "fits_kwh")]
    assert energies == pytest.approx([8, 8, 16], abs=0.05)
    assert summary["lowest_share"] == pytest.approx(min(p.energy_kwh for p in tight.plans) / 8)
    assert (summary["peak_drawn_kw"], summary["on_arrival"]["peak_kw"]) == (5, 9)
    assert [warning[:15] for warning in summary["warnings"]] == ["2 EVs curtailed"]
    assert "no plan within the limit delivers over 8.0 kWh" in describe(summary)


def test_a_fixed_power_fleet_gets_the_bound_too():
    summary = summarise(planned([1] * 8, [ev(name, 0, 2, 6, 4) for name in "ab"], limit=5))
    assert (summary["energy_kwh"], summary["lowest_share"]) == (6, 0)
    assert 8 <= summary["most_kwh"] <= 12


@pytest.mark.parametrize(("takeover_h", "peak_kw"), [(0.1, 5), (0.09, 9)])
def test_the_limit_is_checked_moment_by_moment(tight, takeover_h, peak_kw):
    summary = summarise(with_profiles(tight, [(0, 4), (0.1, 0)], [(takeover_h, 4), (2, 0)]))
    assert summary["peak_drawn_kw"] == peak_kw
    assert any("over the limit" in warning for warning in summary["warnings"]) == (peak_kw > 5)


def test_the_goal_soon_shows_no_gap(tight):
    summary = summarise(replace(tight, forecast=replace(tight.forecast, goal="soon")))
    assert summarise(tight)["absolute_gap"] is not None
    assert [summary[key] for key in ("lower_bound", "gap", "absolute_gap")] == [None] * 3


def test_the_charts_draw_each_period_at_its_power(tight):
    result = with_profiles(tight, [(0, 4), (0.5, 0), (1, 1), (2, 0)], [])
    assessment, axis = Assessment(result), TimeAxis(result.outlook.grid, UTC)
    bars = bar_chart(assessment, axis)["data"][-1]
    assert (bars["x"], bars["width"]) == ([1_800_000, 3_600_000], [0.72, 0.18])
    assert [1, 1, 0, 0, *[0.25] * 4] in group_chart(assessment, axis)["data"][0]["z"]


def test_a_fast_chargers_profile_gives_its_energy(tmp_path):
    result = planned([0] * 4, [throttled("=a", 0, 1, 61.396, 350, least_kw=350)])
    write_schedule(result.plans, [], UTC, tmp_path, result.throttled)
    (row,), (on, off) = rows_of(tmp_path / "schedule.csv"), rows_of(tmp_path / "profiles.csv")
    assert (on["ev_id"], on["time"], off["time"]) == ("'=a", row["start"], row["end"])
    lasts = datetime.fromisoformat(off["time"]) - datetime.fromisoformat(on["time"])
    assert lasts.total_seconds() / 3600 * float(on["kw"]) == pytest.approx(61.396, abs=0.001)


def test_an_earlier_runs_profiles_go_but_a_users_own_stay(tight, tmp_path):
    path = tmp_path / "profiles.csv"
    write_schedule(tight.plans, [], UTC, tmp_path, tight.throttled)
    assert path.exists()
    write_schedule([], [], UTC, tmp_path)
    assert not path.exists()
    path.write_text("time,kw\n")
    write_schedule([], [], UTC, tmp_path)
    assert path.read_text() == "time,kw\n"


def test_a_removed_file_comes_back_after_an_interrupt(tmp_path, monkeypatch):
    publish(tmp_path, {"gone": "old"})
    real = type(tmp_path).replace

    def interrupted(path, target):
        if path.name == "last":
            raise KeyboardInterrupt
        return real(path, target)

    monkeypatch.setattr(type(tmp_path), "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        publish(tmp_path, {"gone": None, "last": "new"})
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"gone": "old"}
