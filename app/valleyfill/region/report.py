"""What a region's `report.html` says, and in which order."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

from valleyfill.inputs.wording import count, printable
from valleyfill.outputs.page import (
    ORANGE,
    PURPLE,
    RED,
    Figure,
    Headline,
    Section,
    Table,
    label,
    render_page,
)
from valleyfill.outputs.words import DENIED, Summary, amount, amount_at_most
from valleyfill.region.overload import Overload
from valleyfill.region.ranking import Ranking
from valleyfill.region.summary import warnings_of
from valleyfill.region.transformer import Planned

_MOST_BARS = 20
_MOST_CHARTS = 3
_MOST_ROWS = 1_000
_LONGEST_TICK = 24


def report_html(ranking: Ranking, summary: Summary) -> str:
    warnings = warnings_of(summary)
    order = "remaining overload" if summary["overload"] else "peak, as no --limit-kw was given"
    return render_page(
        f"Charging plan for {count(len(ranking.planned), 'transformer')}",
        [
            *_failures(ranking),
            *_overloads(ranking),
            *_loads(ranking),
            _table(ranking, bool(summary["throttled"])),
            *([Section("Warnings", warnings)] if warnings else []),
        ],
        subtitle=f"{count(summary['evs'], 'EV')}. The transformers are ranked by {order}.",
        headlines=list(_headlines(summary)),
    )


def _headlines(summary: Summary) -> Iterator[Headline]:
    if overload := summary["overload"]:
        yield Headline(
            "Still overloaded",
            f"{overload['overloaded']:,}",
            f"{count(overload['arrival_overloaded'], 'transformer')} on arrival",
        )
        yield Headline(
            "Remaining overload",
            f"{amount(overload['overload_kwh'])} kWh",
            f"{amount(overload['arrival_overload_kwh'])} kWh on arrival",
        )
    else:
        yield Headline("Highest peak", f"{amount(summary['peak_kw'])} kW", "of one transformer")
    statuses = dict(summary["statuses"])
    charged = statuses.pop("scheduled")
    others = ", ".join(f"{number:,} {status}" for status, number in statuses.items() if number)
    yield Headline("EVs fully charged", f"{charged:,}", others or "all of them")
    if summary["lowest_share"] not in (1, None) and summary["most_kwh"] is not None:
        note = f"no plan gives over {amount_at_most(summary['most_kwh'])} kWh"
        yield Headline("Delivered", f"{amount(summary['energy_kwh'])} kWh", note)
    if summary["failed"]:
        yield Headline("Not planned", f"{len(summary['failed']):,}", "left out of these figures")


def _failures(ranking: Ranking) -> Iterator[Section]:
    if failed := ranking.failed:
        rows = [(printable(name), printable(failure.cause)) for name, failure in failed.items()]
        text = "These have no rank, and their EVs have no plan." + _rest(len(rows))
        table = Table(("Transformer", "Cause"), rows[:_MOST_ROWS], text_columns=2)
        yield Section("Not planned", [text, table])


def _overloads(ranking: Ranking) -> Iterator[Section]:
    shown = {
        name: planned.overload
        for name, planned in ranking.planned.items()
        if planned.overload
        and (planned.overload.overload_kwh or planned.overload.arrival_overload_kwh)
    }
    if shown:
        text = (
            "No charge is granted above a limit. What remains is the base load above it, and the "
            "EVs' energy for which it leaves no room. On arrival every EV charges at once, "
            "and the overload is all the energy above the limit."
        )
        if len(shown) > _MOST_BARS:
            text += f" These are the first {_MOST_BARS} of the ranking."
        yield Section("Remaining overload", [text, _bars(dict(islice(shown.items(), _MOST_BARS)))])


def _bars(overloads: dict[str, Overload]) -> Figure:
    # Rows are numbered, since plotly would take a name such as 007 for a number, or a date.
    rows = list(range(len(overloads)))

    def trace(name: str, field: str, **style: object) -> dict[str, Any]:
        energies_kwh = [getattr(overload, field) for overload in overloads.values()]
        hover = "%{x:,.1f} kWh"
        return {"name": name, "x": energies_kwh, "y": rows, "hovertemplate": hover, **style}

    bar = {"type": "bar", "orientation": "h"}
    diamond = {"color": ORANGE, "symbol": "diamond", "size": 9}
    ticks = [
        label(name if len(name) <= _LONGEST_TICK else name[: _LONGEST_TICK - 1] + "…")
        for name in map(printable, overloads)
    ]
    return {
        "data": [
            trace("Base load above the limit", "over_limit_kwh", marker={"color": RED}, **bar),
            trace("Charging with no room", "unplaced_kwh", marker={"color": PURPLE}, **bar),
            trace("Overload on arrival", "arrival_overload_kwh", marker=diamond, mode="markers"),
        ],
        "layout": {
            "height": 170 + 24 * len(rows),
            "barmode": "stack",
            "hovermode": "y unified",
            "legend": {"traceorder": "normal"},
            "xaxis": {"title": {"text": "kWh"}, "rangemode": "tozero", "tickformat": ",~r"},
            "yaxis": {
                "tickvals": rows,
                "ticktext": ticks,
                "range": [len(rows) - 0.5, -0.5],
                "showgrid": False,
                "zeroline": False,
            },
        },
    }


def _loads(ranking: Ranking) -> Iterator[Section]:
    for rank, (name, planned) in enumerate(islice(ranking.planned.items(), _MOST_CHARTS), 1):
        summary = planned.summary
        denied = [f", {n:,} {status}" for status in DENIED if (n := summary["statuses"][status])]
        text = (
            f"{count(summary['evs'], 'EV')}{''.join(denied)}. "
            f"The times are in {planned.chart_zone}."
        )
        yield Section(f"Rank {rank}: {printable(name)}", [text, planned.chart])


def _table(ranking: Ranking, throttled: bool) -> Section:
    listed = dict(islice(ranking.planned.items(), _MOST_ROWS))
    figures = [_figures(planned, throttled) for planned in listed.values()]
    rows = [
        [f"{rank:,}", printable(name), *own.values()]
        for rank, (name, own) in enumerate(zip(listed, figures, strict=True), 1)
    ]
    text = "Among equal overloads, the least headroom between load and limit comes first."
    if next(iter(listed.values())).overload is None:
        text = "The highest peak comes first."
    table = Table(["Rank", "Transformer", *figures[0]], rows, text_columns=2)
    return Section("Ranking", [text + _rest(len(ranking.planned)), table])


def _figures(planned: Planned, throttled: bool) -> dict[str, str]:
    summary, overload = planned.summary, planned.overload
    figures = {
        "Peak, kW": amount(summary["peak_kw"]),
        "Peak on arrival, kW": amount(summary["on_arrival"]["peak_kw"]),
        "EVs": f"{summary['evs']:,}",
    }
    if overload is None:
        return figures
    return {
        "Overload, kWh": amount(overload.overload_kwh),
        "Overload on arrival, kWh": amount(overload.arrival_overload_kwh),
        "Headroom, kW": amount(overload.headroom_kw),
        **figures,
        "Unplaced": f"{summary['statuses']['unplaced']:,}",
        **({"Curtailed": f"{summary['statuses']['curtailed']:,}"} if throttled else {}),
    }


def _rest(rows: int) -> str:
    return f" ranking.csv also has the other {rows - _MOST_ROWS:,}." if rows > _MOST_ROWS else ""
