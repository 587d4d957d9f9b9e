"""The report, as a real browser shows it."""

from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from tests.app.outputs.synthetic import ev, planned, replayed
from tests.browser import WIDTHS, browser, layout_faults, visit  # noqa: F401
from valleyfill.outputs import write_results
from valleyfill.outputs.axis import TimeAxis
from valleyfill.outputs.page import Section, Table, render_page
from valleyfill_core.grid import Grid

VALLEY = [9, 9, 5, 1, 1, 5, 9, 9]
OSLO = ZoneInfo("Europe/Oslo")
MARKUP_IDS = ["<b>x</b>", "</script><!--", "<img src=x>", '<a href="x">y</a>', "&lt; %{y} $x$"]


@pytest.fixture
def shown(browser, tmp_path):  # noqa: F811
    """Opens the report of a result, and holds it to what is true of every page."""

    @contextmanager
    def shown(result=None, **viewport):
        if result:
            write_results(result, tmp_path)
        path = tmp_path / "report.html"
        assert path.stat().st_size < 10_000_000
        with visit(browser, path.as_uri(), **viewport) as seen:
            seen.page.wait_for_selector("body.drawn")
            yield seen.page
            assert seen.page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        assert (seen.errors, seen.requests) == ([], [path.as_uri()])

    return shown


def section(page, title):
    return page.locator("section", has=page.get_by_role("heading", name=title))


def legend(page, title):
    return section(page, title).locator(".legendtext").all_text_contents()


def hover(page, element):
    """Plotly lays a sheet over its charts, so the mouse goes to a place, not to an element."""
    element.scroll_into_view_if_needed()
    box = element.bounding_box()
    page.mouse.move(box["x"] + box["width"] * 0.45, box["y"] + box["height"] / 2)


def test_a_plan_is_drawn_in_full_and_in_its_own_zone(shown):
    requests = [ev(f"ev{n}") for n in range(5)] + [ev("huge", power_kw=50)]
    result = planned(VALLEY, requests, limit=14, target=8, prices=range(8))
    with shown(replace(result, zone=OSLO)) as page:
        lines = ["Base load", "This plan", "On arrival", "Target", "Limit", "Price"]
        assert legend(page, "Load on") == lines
        assert section(page, "Load on").locator(".scatterlayer path.js-line").count() == len(lines)
        assert legend(page, "When the EVs") == ["Plugged in", "Left out", "Charging"]
        assert section(page, "When the EVs").locator(".point").count() == 6 + 5
        assert legend(page, "Convergence")[:2] == ["Objective", "Lower bound"]
        ways = section(page, "Against").locator("td:first-child").all_inner_texts()
        assert ways == ["This plan", "On arrival", "At a random start", "No EVs"]
        assert "1 EV unplaced" in page.locator(".warnings").inner_text()
        hover(page, section(page, "Load on").locator(".nsewdrag").first)
        page.locator(".hoverlayer", has_text="1 Mar 02:00").wait_for()


def test_an_id_stays_text(shown):
    requests = [ev(ev_id, n / 4, 2, 50) for n, ev_id in enumerate(MARKUP_IDS)]
    with shown(replace(planned(VALLEY, requests), warnings=MARKUP_IDS)) as page:
        chart = section(page, "When the EVs")
        assert sorted(chart.locator(".ytick").all_text_contents()) == sorted(MARKUP_IDS)
        listed = section(page, "Energy missing").locator("td:first-child").all_inner_texts()
        assert sorted(listed) == sorted(MARKUP_IDS)
        assert page.locator(".warnings li").all_inner_texts() == MARKUP_IDS
        for row, ev_id in enumerate(MARKUP_IDS):
            hover(page, chart.locator(".trace").last.locator(".point").nth(row))
            chart.locator(".hovertext", has_text=ev_id).wait_for()
        assert page.locator("main img, main a[href], main b").count() == 0


def test_a_hundred_thousand_evs_are_drawn_in_groups(shown):
    few = planned(VALLEY, [ev(f"ev{n}") for n in range(10)])
    many = replace(few, plans=few.plans * 10_000, ev_kw=few.ev_kw * 10_000, requests=None)
    with shown(many) as page:
        chart = section(page, "When the EVs").locator(".chart")
        shares = np.array(chart.evaluate("chart => chart.data[0].z"))
        assert chart.locator(".hm image").count() == 1
        np.testing.assert_allclose(shares.mean(axis=0) * 100_000 * 4, many.ev_kw, atol=300)
        assert "knows no plug-in times" in section(page, "Against").inner_text()


def test_a_replay_opens_on_the_week_of_its_peak(shown):
    with shown(replayed(10)) as page:
        assert legend(page, "Daily peaks") == ["Base load", "This plan", "On arrival", "Hindsight"]
        assert "90.0%" in page.locator(".headlines").inner_text()
        calendar = section(page, "When the EVs").locator(".chart").evaluate("c => c.data[0]")
        assert calendar["z"][calendar["y"].index("18:00")] == [4] + [0] * 9
        chart = section(page, "Load on").locator(".chart")
        assert chart.evaluate("chart => chart.layout.xaxis.range[1]").startswith("2025-03-08")
        chart.dblclick(delay=30)
        page.wait_for_function(
            "c => c.layout.xaxis.range[1] > '2025-03-10'", arg=chart.element_handle()
        )


def test_a_year_of_minutes_without_evs_keeps_its_peak_and_fits_a_phone(shown):
    result = planned(VALLEY, [])
    grid = Grid(result.outlook.grid.origin_s, 60, 365 * 1440)
    base_kw = np.random.default_rng(0).uniform(100, 200, grid.slots)
    base_kw[12_345] = 777
    outlook = replace(result.outlook, grid=grid, base_kw=base_kw)
    year = replace(result, outlook=outlook, ev_kw=np.zeros(grid.slots), outcome=None)
    with shown(year, width=380) as page:
        chart = section(page, "Load on").locator(".chart")
        assert chart.evaluate("chart => Math.max(...chart.data[1].y)") == 777
        assert page.locator("h1").inner_text() == "Charging plan for 0 EVs"
        assert section(page, "When the EVs").count() == 0


def crowded():
    """Every line, every status and every column, with ids that are too long for a phone."""
    requests = [ev(f"CAR_PARK_NORTH_LEVEL_2_BAY_{n}", 0, 20, 3 + n % 7, 7) for n in range(20)]
    requests += [ev("CAR_PARK_NORTH_LEVEL_2_LORRY", 0, 9, 900, 500), ev("late", 22, 23, 9)]
    base_kw = 50 + 10 * np.cos(np.arange(96) / 15)
    return planned(base_kw, requests, limit=90, target=60, prices=np.arange(96) % 7 / 10)


def grouped():
    few = planned(np.arange(96.0), [ev(f"ev{n}", 0, 24, 9) for n in range(10)])
    return replace(few, plans=few.plans * 100, ev_kw=few.ev_kw * 100, requests=few.requests * 100)


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("make", [crowded, grouped, lambda: replayed(10)])
def test_no_label_overlaps_or_is_cut_off(shown, make, width):
    with shown(make(), width=width) as page:
        assert layout_faults(page) == []


def test_a_wide_table_names_each_figure_on_a_phone(shown):
    with shown(replayed(10), width=390) as page:
        table = section(page, "Against")
        titles = table.locator(".highlight .figure").evaluate_all(
            "cells => cells.map(cell => getComputedStyle(cell, '::before').content.slice(1, -1))"
        )
        assert titles == ["Peak, kW", "Mean daily peak, kW", "Charged, kWh", "Objective"]


def test_another_page_takes_plotly_figures_and_arrays(shown, tmp_path):
    from plotly.graph_objects import Bar, Figure

    blocks = ["a < b", Table(["N"], [["20"]]), Figure(Bar(y=np.array([1.0, 2.0, 3.0])))]
    (tmp_path / "report.html").write_text(render_page("Study", [Section("One", blocks)]), "utf-8")
    with shown() as page:
        assert page.locator("section > p, td").all_inner_texts() == ["a < b", "20"]
        assert page.locator(".point").count() == 3


def test_the_time_axis_runs_on_through_a_clock_change():
    grid = Grid(int(datetime(2025, 10, 26, tzinfo=UTC).timestamp()), 3600, 2)
    axis = TimeAxis(grid, OSLO)
    assert [reading[11:16] for reading in axis.readings(grid.edges_s())] == [
        "02:00",
        "03:00",
        "04:00",
    ]
    assert axis.name == "UTC+02:00"
