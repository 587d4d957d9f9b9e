"""The report's tree of circuits, each with a chart of its load against its ratings."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from valleyfill.inputs.wording import count, printable
from valleyfill.outputs.axis import TimeAxis
from valleyfill.outputs.circuit_words import Figures, fullest, percent
from valleyfill.outputs.circuits import Circuits
from valleyfill.outputs.load_charts import add_panel, over_time, week_around_s
from valleyfill.outputs.page import BLUE, GREY, INK, ORANGE, PURPLE, RED, TEAL, Branch, Figure, Tree
from valleyfill_core.arrays import Floats
from valleyfill_server.monitor.loading import TOTAL, Gauge, urgency

_IN_FULL = 8
"""So many circuits, the most pressing, get `_MOST_POINTS` in a line. The others share `_POINTS`."""
_MOST_POINTS = 9000
_POINTS = 60_000
_LEAST_POINTS = 48
_COLOURS = (TEAL, BLUE, PURPLE)


def circuit_tree(circuits: Circuits, figures: Sequence[Figures], axis: TimeAxis) -> Tree:
    pressing = [circuit["name"] for circuit in sorted(figures, key=urgency)[:_IN_FULL]]
    shared = min(_MOST_POINTS, max(_LEAST_POINTS, _POINTS // len(figures)))
    branches = []
    for circuit in figures:
        name, use, rival = circuit["name"], circuit["use"], circuit["on_arrival_use"]
        notes = [fullest(circuit)]
        if rival is not None:
            notes.append(f"{percent(rival)} on arrival")
        if circuit["held_evs"]:
            notes.append(f"holds back {count(circuit['held_evs'], 'EV')}")
        chart = _chart(circuits, name, axis, _MOST_POINTS if name in pressing else shared)
        words = percent(use), " · ".join(notes)
        branches.append(Branch(printable(name), circuits.depths[name], use, *words, chart))
    return Tree(branches, chosen=list(circuits.depths).index(pressing[0]))


def _chart(circuits: Circuits, name: str, axis: TimeAxis, points: int) -> Figure:
    grid, gauges = axis.grid, circuits.loading.gauges[name]
    stride, data = math.ceil(grid.slots / points), list[dict[str, Any]]()
    rivals = circuits.on_arrival.gauges[name] if circuits.on_arrival else []
    has_amps, total = len(gauges) > 1, gauges[-1]
    parts = [slice(-1)] * has_amps + [slice(-1, None)] * bool(total.rating or not has_amps)

    def draw(own: Sequence[Gauge], rival: Sequence[Gauge], yaxis: str) -> None:
        def steps(title: str, values: Floats, line: dict[str, Any], **more: object) -> None:
            highest = np.maximum.reduceat(values, np.arange(0, grid.slots, stride))
            trace = {
                "name": title,
                "legendgroup": title,
                "showlegend": all(title != each["name"] for each in data),
                **axis.every(grid.slot_s * stride),
                "y": np.r_[highest, highest[-1]].round(2).tolist(),
                "yaxis": yaxis,
                "mode": "lines",
                "line": {"shape": "hv", "width": 1.5, **line},
                "hovertemplate": f"%{{y:,.1f}} {own[0].unit}",
            }
            data.append(trace | more)

        base = np.max([gauge.base for gauge in own], axis=0)
        steps("Base load", base, {"color": GREY, "width": 0}, fill="tozeroy", fillcolor="#e3e8ec")
        if rival:
            highest = np.max([gauge.load for gauge in rival], axis=0)
            steps("On arrival", highest, {"color": ORANGE, "width": 1})
        for index, gauge in enumerate(own):
            colour = INK if gauge.name == TOTAL else _COLOURS[index % 3]
            steps(
                gauge.name, gauge.load, {"color": colour, "dash": "dot" if index > 2 else "solid"}
            )
        if own[0].rating:
            steps("Rating", np.full(grid.slots, own[0].rating), {"color": RED, "dash": "dash"})

    for part, yaxis in zip(parts, ("y", "y2"), strict=False):
        draw(gauges[part], rivals[part], yaxis)
    worst = max(gauges, key=lambda gauge: gauge.use or 0)
    span_s = week_around_s(grid, int(worst.load.argmax())) if stride == 1 else None
    layout = over_time(axis.layout(span_s), "Current, A" if has_amps else "Power, kW")
    if parts[1:]:
        add_panel(layout, "Power, kW", 0.3, nticks=4, rangemode="tozero")
    return {"data": data, "layout": layout}
