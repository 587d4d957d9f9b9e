"""Circuits in words, from their figures in a summary or a status."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from valleyfill.inputs.wording import count, printable, quote
from valleyfill_server.monitor.loading import TOTAL, urgency

Figures = Mapping[str, Any]
MOST_LINES = 12
"""A terminal shows so many circuits, and those that feed them."""
_WIDEST_NAME = 40


def rating_name(circuit: str, gauge: str) -> str:
    if not circuit:
        return "--limit-kw"
    return f"{quote(circuit)} {'in total' if gauge == TOTAL else f'on {gauge}'}"


def percent(use: float | None) -> str:
    """The least overload shows."""
    return "" if use is None else f"{max(use, 1.001) if use > 1 else use:,.1%}"


def fullest(circuit: Figures) -> str:
    """Its gauge that comes nearest to a rating."""
    rated = [gauge for gauge in circuit["gauges"] if gauge.get("rating")]
    if not rated:
        return f"{circuit['gauges'][-1]['peak']:,.1f} kW, not rated"
    gauge = max(rated, key=lambda each: each["peak"] / each["rating"])
    return f"{gauge['name']} {gauge['peak']:,.1f} of {gauge['rating']:,g} {gauge['unit']}"


def tree_lines(circuits: Sequence[Figures]) -> Iterator[str]:
    """Each circuit's highest use. Of many, the most pressing."""
    parents = {circuit["name"]: circuit.get("parent") for circuit in circuits}
    shown, depths = set(), {None: -1}
    for circuit in sorted(circuits, key=urgency)[:MOST_LINES]:
        name = circuit["name"]
        while name is not None:
            shown.add(name)
            name = parents[name]
    rows = []
    for circuit in circuits:
        if (name := circuit["name"]) in shown:
            depths[name] = depths[parents[name]] + 1
            rows.append(("  " * depths[name] + printable(name[:_WIDEST_NAME]), circuit))
    width = max(len(title) for title, _ in rows)
    for title, circuit in rows:
        text = f"{title:<{width}} {percent(circuit.get('use')):>7}  {fullest(circuit)}"
        if circuit.get("on_arrival_use") is not None:
            text += f", against {percent(circuit['on_arrival_use'])} on arrival"
        if circuit["held_evs"]:
            text += f"; holds back {count(circuit['held_evs'], 'EV')}"
        yield text
    if len(circuits) > len(rows):
        yield f"and {count(len(circuits) - len(rows), 'more circuit')}"
