"""What `report.html` says, and in which order."""

from collections.abc import Callable, Iterator
from datetime import datetime

import numpy as np

from valleyfill.inputs.wording import count, duration, printable
from valleyfill.outputs.assessment import Assessment
from valleyfill.outputs.axis import TimeAxis
from valleyfill.outputs.charge_charts import MOST_BARS, bar_chart, calendar_chart, group_chart
from valleyfill.outputs.circuit_charts import circuit_tree
from valleyfill.outputs.circuit_words import percent, rating_name
from valleyfill.outputs.load_charts import WEEK_S, convergence_chart, daily_peak_chart, load_chart
from valleyfill.outputs.page import Headline, Section, Table, render_page
from valleyfill.outputs.words import (
    DENIED,
    Summary,
    amount,
    amount_at_most,
    at_most,
    percent_at_least,
    percent_at_most,
    statements,
)
from valleyfill_client.plan import Status

_MANY_DAYS = 4
"""From here on the days are compared, since single charges would be too small to see."""
_MOST_LISTED = 10


def report_html(assessment: Assessment, summary: Summary) -> str:
    result, grid = assessment.result, assessment.grid
    axis = TimeAxis(grid, result.zone)
    sections = (
        _load(assessment, axis),
        _circuits(assessment, summary, axis),
        _comparison(assessment),
        _daily_peaks(assessment, axis),
        _charges(assessment, axis),
        _shortfalls(assessment),
        _convergence(assessment),
        Section("Summary", [Table((), list(statements(summary)), text_columns=2)]),
    )
    first, last = (
        f"{datetime.fromtimestamp(time_s, result.zone):%Y-%m-%d %H:%M}"
        for time_s in (grid.origin_s, grid.end_s)
    )
    return render_page(
        f"{'Replay of' if result.hindsight else 'Charging plan for'} {count(summary['evs'], 'EV')}",
        [section for section in sections if section],
        subtitle=(
            f"{first} to {last}, in slots of {duration(grid.slot_s)}. "
            f"The charts' times are in {axis.name}."
        ),
        headlines=list(_headlines(summary)),
        warnings=summary["warnings"],
    )


def _headlines(summary: Summary) -> Iterator[Headline]:
    def beside_arrival(title: str, key: str, shown: Callable[[float], str]) -> Iterator[Headline]:
        if summary[key] is not None:
            arrival = summary["on_arrival"] and summary["on_arrival"][key]
            note = "" if arrival is None else f"{shown(arrival)} on arrival"
            yield Headline(title, shown(summary[key]), note)

    yield from beside_arrival("Peak", "peak_kw", _kw)
    yield from beside_arrival("Mean daily peak", "mean_daily_peak_kw", _kw)
    yield from beside_arrival("Cost of charging", "energy_cost", "{:,.2f}".format)
    if rated := [each for each in summary["circuits"] or () if each["use"] is not None]:
        rival = max(each["on_arrival_use"] or 0 for each in rated)
        note = f"{percent(rival)} on arrival" if summary["on_arrival"] else "of its rating"
        yield Headline("Fullest circuit", percent(max(each["use"] for each in rated)), note)
    statuses = summary["statuses"]
    others = ", ".join(f"{n:,} {name}" for name, n in statuses.items() if n and name != "scheduled")
    yield Headline(
        "EVs fully charged", f"{statuses['scheduled']:,}", others or f"of {summary['evs']:,}"
    )
    if summary["lowest_share"] not in (1, None):
        most_kwh = summary["most_kwh"]
        note = "" if most_kwh is None else f"no plan gives over {amount_at_most(most_kwh)} kWh"
        yield Headline("Delivered", f"{amount(summary['energy_kwh'])} kWh", note)
        share = percent_at_least(summary["lowest_share"])
        yield Headline("Worst-served EV", share, "of what it gets with no limit")
    if summary["hindsight_share"] is not None:
        share = percent_at_least(summary["hindsight_share"])
        yield Headline("Share of the gain", share, "that hindsight makes")
    elif summary["absolute_gap"] is not None:
        gap = summary["gap"]
        within = at_most(summary["absolute_gap"]) if gap is None else percent_at_most(gap)
        whole = not (summary["unprobed"] or any(statuses[status] for status in DENIED))
        note = "of the best possible objective" + ("" if whole else "; see the summary")
        yield Headline("Proved within", within, note)
    if summary["rounds"] and not summary["hindsight"]:
        ending = "to an equilibrium" if summary["equilibrium"] else "no equilibrium proved"
        yield Headline("Rounds", f"{summary['rounds']:,}", f"{summary['method']}, {ending}")


def _load(assessment: Assessment, axis: TimeAxis) -> Section:
    text = "The mean load in each slot. The green area is the EVs' charging, on top of the base."
    if assessment.outlook.limit_kw is not None:
        text += " The limit counts the power drawn, even in a slot that a charge only partly fills."
    if assessment.grid.end_s - assessment.grid.origin_s > WEEK_S:
        text += " This is the week of the peak: double-click to see all, and drag to zoom."
    return Section("Load on the transformer", [text, load_chart(assessment, axis)])


def _circuits(assessment: Assessment, summary: Summary, axis: TimeAxis) -> Section | None:
    if assessment.circuits is None:
        return None
    text = (
        "The highest use of each circuit's ratings, counted on the power drawn. Choose one to see "
        "its load. Of the base load, and of charging on arrival, the highest current is shown."
    )
    return Section("Circuits", [text, circuit_tree(assessment.circuits, summary["circuits"], axis)])


def _comparison(assessment: Assessment) -> Section:
    result, baselines = assessment.result, assessment.baselines
    loads_kw = {
        "This plan": result.ev_kw,
        "On arrival": baselines.on_arrival_kw if baselines else None,
        "At a random start": baselines.random_start_kw if baselines else None,
        "With hindsight": result.hindsight.ev_kw if result.hindsight else None,
        "No EVs": np.zeros(assessment.grid.slots),
    }
    ways = {name: dict(assessment.measures(kw)) for name, kw in loads_kw.items() if kw is not None}
    columns: dict[str, tuple[str, Callable[..., str]]] = {
        "peak_kw": ("Peak, kW", amount),
        "mean_daily_peak_kw": ("Mean daily peak, kW", amount),
        "energy_kwh": ("Charged, kWh", amount),
        "energy_cost": ("Cost", "{:,.2f}".format),
        "mean_price": ("Mean price", "{:.4g}".format),
        "objective": ("Objective", amount),
    }
    columns = {key: column for key, column in columns.items() if ways["This plan"][key] is not None}
    if result.forecast.goal == "soon":
        del columns["objective"]
    rows = [
        [name, *("" if way[k] is None else shown(way[k]) for k, (_, shown) in columns.items())]
        for name, way in ways.items()
    ]
    if baselines is None:
        text = "A server knows no plug-in times or deadlines, so it can't work out the others."
    else:
        text = "On arrival, each EV takes its earliest start; at random, any that suits it."
        if result.throttled:
            text += " In both, a throttled EV draws its full power."
        if assessment.is_limited:
            text += " Neither heeds the limit, so both charge every EV."
        if result.hindsight:
            text += " Hindsight plans with every arrival known."
    if result.forecast.is_flattening():
        text += " The objective is the sum of the squared loads."
    table = Table(["", *(title for title, _ in columns.values())], rows, highlight=0)
    return Section("Against other ways to charge", [text, table])


def _daily_peaks(assessment: Assessment, axis: TimeAxis) -> Section | None:
    if assessment.days < _MANY_DAYS:
        return None
    text = "The highest load in each 24 hours from the start."
    return Section("Daily peaks", [text, daily_peak_chart(assessment, axis)])


def _charges(assessment: Assessment, axis: TimeAxis) -> Section | None:
    if not assessment.charges.started.any():
        return None
    if assessment.days >= _MANY_DAYS:
        text, chart = "The EVs' load by day and time of day.", calendar_chart
    elif len(assessment.charges) > MOST_BARS:
        text = "Each row is a group of EVs with neighbouring starts, shaded by its power."
        chart = group_chart
    else:
        text, chart = "Each row is one EV. Point at a bar for its figures.", bar_chart
        if assessment.result.throttled:
            text += " A bar's height is the share of its full power that the EV draws."
    text += " schedule.csv lists every start"
    text += ", and profiles.csv every change of power." if assessment.result.throttled else "."
    return Section("When the EVs charge", [text, chart(assessment, axis)])


def _shortfalls(assessment: Assessment) -> Section | None:
    charges = assessment.charges
    wanting = np.flatnonzero(~charges.having(Status.SCHEDULED))
    if not len(wanting):
        return None
    worst = wanting[np.argsort(-charges.short_kwh[wanting], kind="stable")[:_MOST_LISTED]]
    gauges = assessment.circuits.holders if assessment.circuits else {}
    holders = {row: rating_name(gauge.circuit, gauge.name) for row, gauge in gauges.items()}
    rows = [
        [
            printable(charges.ev_ids[row]),
            charges.statuses[row],
            *([holders.get(row, "")] if holders else []),
            f"{charges.energy_kwh[row]:,.2f}",
            f"{charges.short_kwh[row]:,.2f}",
        ]
        for row in worst.tolist()
    ]
    text = (
        f"{amount(charges.short_kwh[wanting].sum())} kWh in all, for {count(len(wanting), 'EV')}."
    )
    if len(wanting) > len(worst):
        text += f" These {len(worst)} miss the most."
    titles = ["EV", "Status", *(["Held back by"] if holders else [])]
    table = Table([*titles, "Gets, kWh", "Misses, kWh"], rows, text_columns=len(titles))
    return Section("Energy missing at the deadline", [text, table])


def _convergence(assessment: Assessment) -> Section | None:
    outcome = assessment.result.outcome
    if not (outcome and outcome.rounds) or assessment.result.forecast.goal == "soon":
        return None
    text = (
        "No schedule of the placed EVs has an objective below the bound, "
        "which the transformer proves from their answers alone."
    )
    if assessment.charges.having(Status.CURTAILED).any():
        text += " It takes the energy that each curtailed EV gets as given."
    chart = convergence_chart(outcome, assessment.result.forecast.is_flattening())
    return Section("Convergence", [text, chart])


def _kw(power_kw: float) -> str:
    return f"{amount(power_kw)} kW"
