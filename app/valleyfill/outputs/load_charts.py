"""Charts of the load over time, and of how the negotiation reached it."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from valleyfill.outputs.assessment import Assessment
from valleyfill.outputs.axis import TimeAxis
from valleyfill.outputs.page import BLUE, GOLD, GREY, INK, ORANGE, PURPLE, RED, TEAL, Figure
from valleyfill_core.arrays import Floats
from valleyfill_core.grid import Grid
from valleyfill_core.series import DAY_S
from valleyfill_server.machine.outcome import Outcome, RoundRecord, relative_gap

MOST_POINTS = 40_000
"""A year of quarter hours fits. Beyond that, each point stands for several slots."""
WEEK_S = 7 * DAY_S
_KW = "%{y:,.1f} kW"


def load_chart(assessment: Assessment, axis: TimeAxis) -> Figure:
    outlook, grid = assessment.outlook, assessment.grid
    stride = math.ceil(grid.slots / MOST_POINTS)

    def steps(name: str, values: Floats, line: dict[str, Any], **more: object) -> dict[str, Any]:
        highest = np.maximum.reduceat(values, np.arange(0, grid.slots, stride))
        return {
            "name": name,
            **axis.every(grid.slot_s * stride),
            "y": np.r_[highest, highest[-1]].round(5 if "yaxis" in more else 3).tolist(),
            "mode": "lines",
            "line": {"shape": "hv", "width": 1.5, **line},
            "hovertemplate": _KW,
            **more,
        }

    base = {"fill": "tozeroy", "fillcolor": "#e3e8ec"}
    plan = {"fill": "tonexty", "fillcolor": "rgba(11, 133, 119, 0.22)"}
    data = [
        steps("Base load", outlook.base_kw, {"color": GREY, "width": 1}, **base),
        steps("This plan", assessment.result.total_kw, {"color": TEAL, "width": 2}, **plan),
        *(steps(name, total_kw, line) for name, total_kw, line in _rivals(assessment)),
    ]
    if outlook.target_kw is not None:
        data.append(steps("Target", outlook.target_kw, {"color": PURPLE, "dash": "dot"}))
    if outlook.limit_kw is not None:
        data.append(steps("Limit", outlook.limit_kw, {"color": RED, "dash": "dash"}))
    week_s = week_around_s(grid, int(assessment.result.total_kw.argmax()))
    layout = over_time(axis.layout(week_s), "Total load, kW")
    if outlook.prices is not None:
        prices = {"yaxis": "y2", "hovertemplate": "%{y:.4~g} a kWh"}
        data.append(steps("Price", outlook.prices, {"color": GOLD}, **prices))
        add_panel(layout, "Price", 0.19, nticks=4)
    return {"data": data, "layout": layout}


def daily_peak_chart(assessment: Assessment, axis: TimeAxis) -> Figure:
    loads = (
        ("Base load", assessment.outlook.base_kw, {"color": GREY, "width": 1.5}),
        ("This plan", assessment.result.total_kw, {"color": TEAL, "width": 3}),
        *_rivals(assessment),
    )
    data = [
        {
            "name": name,
            **axis.every(DAY_S, centred=True),
            "y": assessment.daily_peaks_kw(total_kw).round(3).tolist(),
            "mode": "lines",
            "line": line,
            "hovertemplate": _KW,
        }
        for name, total_kw, line in loads
    ]
    return {"data": data, "layout": over_time(axis.layout(), "Peak of the day, kW")}


def convergence_chart(outcome: Outcome, relative: bool) -> Figure:
    """The objective and its bound above, and the gap between them below."""
    objectives = [record.objective for record in outcome.rounds]
    bounds = [_bound(record) for record in outcome.rounds]
    gaps = [_gap(*pair, relative) for pair in zip(objectives, bounds, strict=True)]

    def line(name: str, values: object, colour: str, **more: object) -> dict[str, Any]:
        style = {"mode": "lines+markers", "line": {"color": colour}, "marker": {"size": 5}}
        return {"name": name, "x0": 1, "dx": 1, "y": values, **style, **more}

    rounds = {"title": {"text": "Round"}, "showgrid": False, "showline": True, "zeroline": False}
    if len(objectives) < 10:
        rounds["dtick"] = 1
    data = [line("Objective", objectives, TEAL), line("Lower bound", bounds, INK)]
    layout: dict[str, Any] = {
        "height": 320,
        "hovermode": "x unified",
        "xaxis": rounds,
        "yaxis": {"title": {"text": "Objective"}, "hoverformat": ",.7~r"},
    }
    if outcome.lower_bound is not None:
        # The first bounds can lie so far down that they would flatten all the rest.
        low, high = min(outcome.lower_bound, *objectives), max(objectives)
        if high > low:
            layout["yaxis"]["range"] = [low - 0.6 * (high - low), high + 0.1 * (high - low)]
    if any(gaps):
        data.append(line("Certified gap", gaps, BLUE, yaxis="y2"))
        # With more ticks, plotly labels every digit of a decade, and 8 runs into 9.
        add_panel(layout, "Certified gap", 0.38, type="log", nticks=3, tickformat=",~r")
        if relative:
            layout["yaxis2"] |= {"tickformat": ".2~p", "hoverformat": ".3~p"}
    return {"data": data, "layout": layout}


def add_panel(layout: dict[str, Any], title: str, share: float, **yaxis: object) -> None:
    """Give the lowest `share` of the chart to the traces on `y2`. The x axis serves both."""
    layout["height"], layout["hoversubplots"] = 480, "axis"
    layout["xaxis"]["anchor"], layout["yaxis"]["domain"] = "y2", [share + 0.08, 1]
    layout["yaxis2"] = {"domain": [0, share], "title": {"text": title}, **yaxis}


def _bound(record: RoundRecord) -> float | None:
    """While the EVs placed can't all keep the limit, the bound is for no schedule, and soars."""
    bound, slack = record.lower_bound, 1e-9 * abs(record.objective)
    return None if bound is None or bound > record.objective + slack else bound


def _gap(objective: float, bound: float | None, relative: bool) -> float | None:
    """None where a logarithmic axis has no place for it."""
    if bound is None or objective - bound <= 1e-12 * abs(objective):
        return None
    return relative_gap(objective, bound) if relative else objective - bound


def _rivals(assessment: Assessment) -> Iterator[tuple[str, Floats, dict[str, Any]]]:
    if assessment.baselines:
        total_kw = assessment.outlook.base_kw + assessment.baselines.on_arrival_kw
        yield "On arrival", total_kw, {"color": ORANGE, "width": 1.5}
    if assessment.result.hindsight:
        yield "Hindsight", assessment.result.hindsight.total_kw, {"color": BLUE, "width": 0.8}


def week_around_s(grid: Grid, slot: int) -> tuple[float, float] | None:
    """The week around a peak, where the whole horizon would be a blur."""
    if grid.end_s - grid.origin_s <= WEEK_S:
        return None
    peak_s = grid.time_s(slot)
    from_s = min(max(grid.origin_s, peak_s - WEEK_S / 2), grid.end_s - WEEK_S)
    return from_s, from_s + WEEK_S


def over_time(xaxis: dict[str, Any], quantity: str) -> dict[str, Any]:
    return {
        "hovermode": "x unified",
        "hoverdistance": -1,  # Anywhere on a wide step, not only near its corner.
        "legend": {"traceorder": "normal"},
        "xaxis": xaxis,
        "yaxis": {"title": {"text": quantity}, "rangemode": "tozero", "tickformat": ",~r"},
    }
