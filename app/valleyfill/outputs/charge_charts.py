"""Charts of when the EVs charge: one by one, in groups, or day by day."""

import math
from typing import Any

import numpy as np

from valleyfill.inputs.wording import printable
from valleyfill.outputs.assessment import Assessment
from valleyfill.outputs.axis import TimeAxis
from valleyfill.outputs.charges import Periods
from valleyfill.outputs.page import ORANGE, PALE, PURPLE, RED, TEAL, Figure, label
from valleyfill.outputs.words import amount
from valleyfill_client.plan import Status
from valleyfill_core.arrays import Bools, Floats
from valleyfill_core.series import DAY_S

MOST_BARS = 300
_MOST_NAMES = 70
_GROUPS = 150
_MOST_COLUMNS = 300
_SHADES = [[0, "#f7faf9"], [0.5, "#5fbdb0"], [1, "#06564d"]]


def bar_chart(assessment: Assessment, axis: TimeAxis) -> Figure:
    """A row for each EV, in the order of their starts: its charge, within its stay."""
    charges, requests = assessment.charges, assessment.result.requests
    order = np.lexsort((charges.end_s, charges.start_s))
    places = np.argsort(order)
    names = [printable(ev_id) for ev_id in charges.ev_ids]
    notes = [
        f"<b>{label(name)}</b><br>{status}: {amount(energy_kwh)} kWh"
        + (f", {amount(short_kwh)} kWh short" if status is not Status.SCHEDULED else "")
        for name, status, energy_kwh, short_kwh in zip(
            names,
            charges.statuses,
            charges.energy_kwh,
            charges.short_kwh,
            strict=True,
        )
    ]

    def bars(name: str, colour: str, chosen: Bools, periods: Periods) -> dict[str, Any]:
        rows, from_s, to_s, kw = periods.of(chosen)
        begins, ends = axis.readings(from_s), axis.readings(to_s)
        return {
            "type": "bar",
            "orientation": "h",
            "name": name,
            "y": places[rows].tolist(),
            "base": begins,
            "x": np.rint((to_s - from_s) * 1000).tolist(),
            "width": (0.72 * kw / charges.power_kw[rows]).round(3).tolist(),
            "marker": {"color": colour, "line": {"width": 0}},
            "hoverinfo": "text",
            "hovertext": [
                f"{notes[row]}<br>{name.lower()}: {begin[11:16]} to {end[11:16]}, {amount(own)} kW"
                for row, begin, end, own in zip(rows.tolist(), begins, ends, kw, strict=True)
            ],
        }

    short, curtailed = charges.having(Status.SHORT), charges.having(Status.CURTAILED)
    left_out = charges.having(Status.UNPLACED) | charges.having(Status.DROPPED)
    periods = charges.periods()
    layers = [
        ("Charging", TEAL, charges.started & ~short & ~curtailed, periods),
        ("Charging, ends short", ORANGE, charges.started & short, periods),
        ("Charging, curtailed", PURPLE, charges.started & curtailed, periods),
    ]
    if requests is not None:
        stays_s = np.array([(r.plug_in.timestamp(), r.deadline.timestamp()) for r in requests]).T
        stays = Periods(np.arange(len(charges)), stays_s[0], stays_s[1], charges.power_kw)
        layers[:0] = [("Plugged in", PALE, ~left_out, stays), ("Left out", RED, left_out, stays)]
    data = [bars(*layer) for layer in layers if layer[2].any()]
    yaxis: dict[str, Any] = {"range": [len(order), -1], "showgrid": False, "zeroline": False}
    if len(order) <= _MOST_NAMES:
        ticks = [label(_shortened(names[row])) for row in order.tolist()]
        yaxis |= {"tickvals": list(range(len(order))), "ticktext": ticks, "tickfont": {"size": 10}}
        rows_px = 12 * len(order) + 40
    else:
        yaxis["title"], rows_px = {"text": "EVs, by start"}, max(400, 3 * len(order))
    layout = {"height": 100 + rows_px, "barmode": "overlay", "showlegend": True, "yaxis": yaxis}
    return {"data": data, "layout": layout | {"xaxis": axis.layout() | {"showgrid": True}}}


def group_chart(assessment: Assessment, axis: TimeAxis) -> Figure:
    """A row for each group of EVs that start one after another: the share of its power in use."""
    charges, grid = assessment.charges, assessment.grid
    order = np.lexsort((charges.end_s, charges.start_s))[: charges.started.sum()]
    size = math.ceil(len(order) / _GROUPS)
    groups = np.arange(len(order)) // size
    step_s = grid.slot_s * math.ceil(grid.slots / _MOST_COLUMNS)
    columns = math.ceil((grid.end_s - grid.origin_s) / step_s)

    group_of = np.zeros(len(charges), dtype=int)
    group_of[order] = groups
    rows, from_s, to_s, kw = charges.periods()

    def passed(times_s: Floats) -> Floats:
        """For each group and column, the mean of the shares of power whose time has come."""
        sums, share = np.zeros((groups[-1] + 1, columns + 2)), kw / charges.power_kw[rows]
        at, part = np.divmod(((times_s - grid.origin_s) / step_s).clip(0, columns), 1)
        np.add.at(sums, (group_of[rows], at.astype(int)), share * (1 - part))
        np.add.at(sums, (group_of[rows], at.astype(int) + 1), share * part)
        return sums.cumsum(axis=1)[:, :columns]

    shares = np.maximum(0, passed(from_s) - passed(to_s)) / np.bincount(groups)[:, None]
    heatmap = _heatmap(shares, "Charging", ".0%") | axis.every(step_s, centred=True)
    heatmap |= {"y0": size / 2, "dy": size, "zmax": 1}
    heatmap["hovertemplate"] = "%{x}: %{z:.0%} of the group's power<extra></extra>"
    yaxis = {"autorange": "reversed", "title": {"text": "EVs, by start"}, "tickformat": ",d"}
    return {"data": [heatmap], "layout": {"height": 460, "xaxis": axis.layout(), "yaxis": yaxis}}


def calendar_chart(assessment: Assessment, axis: TimeAxis) -> Figure:
    """A column for each day, and in it the EVs' mean load by the half hour."""
    grid, step_s = assessment.grid, 1800
    days = math.ceil((grid.end_s - axis.midnight_s) / DAY_S)
    edges_s = axis.midnight_s + np.arange(0, days * DAY_S + 1, step_s, dtype=float)
    energy = np.r_[0, np.cumsum(assessment.result.ev_kw) * grid.slot_s]
    mean_kw = np.diff(np.interp(edges_s, grid.edges_s(), energy)) / step_s
    clock = [reading[11:16] for reading in axis.readings(edges_s[: DAY_S // step_s])]
    heatmap = _heatmap(mean_kw.reshape(days, -1).T, "EVs, kW", ",~r")
    heatmap |= {"x0": axis.reading(axis.midnight_s + DAY_S / 2), "dx": DAY_S * 1000, "y": clock}
    heatmap["hovertemplate"] = "%{y}: %{z:,.1f} kW<extra></extra>"
    yaxis = {"type": "category", "autorange": "reversed", "dtick": 6}
    return {"data": [heatmap], "layout": {"xaxis": axis.layout(), "yaxis": yaxis}}


def _heatmap(values: Floats, title: str, number_format: str) -> dict[str, Any]:
    bar = {"title": {"text": title}, "tickformat": number_format, "nticks": 3, "outlinewidth": 0}
    bar |= {"orientation": "h", "x": 0, "xanchor": "left"}
    bar |= {"lenmode": "pixels", "len": 240, "thickness": 10}
    scale = {"zmin": 0, "zmax": float(values.max()) or 1, "colorscale": _SHADES, "colorbar": bar}
    return {"type": "heatmap", "z": values.round(3).tolist(), **scale}


def _shortened(name: str) -> str:
    return name if len(name) <= 24 else f"{name[:11]}…{name[-12:]}"
