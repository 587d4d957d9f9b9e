"""A region's `summary.json`, and the same in a few words."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from valleyfill.inputs.wording import count, first_few, quote
from valleyfill.outputs.words import Summary, amount, amount_at_most, percent_at_least
from valleyfill.region.ranking import Ranking

MOST_WARNINGS = 10


def summarise(ranking: Ranking) -> dict[str, Any]:
    transformers: dict[str, dict[str, Any]] = {
        name: planned.summary | {"overload": planned.overload and asdict(planned.overload)}
        for name, planned in ranking.planned.items()
    }
    each = list(transformers.values())
    statuses = Counter[str]()
    for summary in each:
        statuses.update(summary["statuses"])
    # With no EV there is nothing to negotiate, and the base load is the best possible.
    bounds = [summary["lower_bound" if summary["evs"] else "objective"] for summary in each]
    most_kwh = [0.0 if summary["fits_kwh"] == 0 else summary["most_kwh"] for summary in each]
    shares = [share for summary in each if (share := summary["lowest_share"]) is not None]
    return {
        "method": each[0]["method"],
        "goal": each[0]["goal"],
        "evs": sum(summary["evs"] for summary in each),
        "throttled": sum(summary["throttled"] for summary in each),
        "statuses": dict(statuses),
        "outside": sum(summary["outside"] for summary in each),
        "rounds": max(summary["rounds"] for summary in each),
        "equilibrium": all(summary["equilibrium"] for summary in each if summary["evs"]),
        "peak_kw": max(summary["peak_kw"] for summary in each),
        "objective": sum(summary["objective"] for summary in each),
        "lower_bound": None if None in bounds else sum(bounds),
        "energy_kwh": sum(summary["energy_kwh"] for summary in each),
        "most_kwh": None if None in most_kwh else sum(most_kwh),
        "lowest_share": min(shares, default=None),
        "overload": _overload(ranking),
        "failed": {name: failure.cause for name, failure in ranking.failed.items()},
        "transformers": transformers,
    }


def describe(summary: Summary) -> str:
    return "\n".join(f"{label:<10}{text}" for label, text in _statements(summary))


def warnings_of(summary: Summary) -> list[str]:
    """The first few, in the order of the ranking. One that many transformers share comes once."""
    names = defaultdict[str, list[str]](list)
    for name, own in summary["transformers"].items():
        for warning in own["warnings"]:
            names[warning].append(quote(name))
    warnings = [f"{first_few(whose, ', ')}: {warning}" for warning, whose in names.items()]
    return _abridged(warnings, "warning")


def failures_of(summary: Summary) -> list[str]:
    """The first few. A cause that many transformers share comes once."""
    names = defaultdict[str, list[str]](list)
    for name, cause in summary["failed"].items():
        names[cause].append(quote(name))
    failures = [
        f"{first_few(whose, ', ')} {'were' if whose[1:] else 'was'} not planned: {cause}"
        for cause, whose in names.items()
    ]
    return _abridged(failures, "failure")


def _abridged(messages: list[str], noun: str) -> list[str]:
    rest = len(messages) - MOST_WARNINGS
    more = [f"summary.json has {count(rest, f'more {noun}')}"] if rest > 0 else []
    return messages[:MOST_WARNINGS] + more


def _overload(ranking: Ranking) -> dict[str, float] | None:
    each = [planned.overload for planned in ranking.planned.values() if planned.overload]
    if not each:
        return None
    return {
        "overloaded": sum(own.overload_kwh > 0 for own in each),
        "overload_kwh": round(sum(own.overload_kwh for own in each), 3),
        "arrival_overloaded": sum(own.arrival_overload_kwh > 0 for own in each),
        "arrival_overload_kwh": round(sum(own.arrival_overload_kwh for own in each), 3),
    }


def _statements(summary: Summary) -> Iterator[tuple[str, str]]:
    transformers, overload = summary["transformers"], summary["overload"]
    failed = f"; {len(summary['failed']):,} failed" if summary["failed"] else ""
    yield "Planned", count(len(transformers), "transformer") + failed
    statuses = [f"{number:,} {status}" for status, number in summary["statuses"].items() if number]
    yield "EVs", ", ".join(statuses) or "none in the horizon"
    first = next(iter(transformers))
    if overload is None:
        yield "Peak", f"{amount(summary['peak_kw'])} kW at {quote(first)}, the highest"
        yield "Overload", "unknown without --limit-kw"
        return
    yield (
        "Overload",
        f"{amount(overload['overload_kwh'])} kWh at {count(overload['overloaded'], 'transformer')},"
        f" against {amount(overload['arrival_overload_kwh'])} kWh"
        f" at {overload['arrival_overloaded']:,} on arrival",
    )
    if summary["lowest_share"] not in (1, None):
        energy = f"{amount(summary['energy_kwh'])} kWh"
        if summary["most_kwh"] is not None:
            energy += f" of at most {amount_at_most(summary['most_kwh'])} kWh within the limits"
        share = percent_at_least(summary["lowest_share"])
        yield "Energy", f"{energy}; the worst-served EV gets {share}"
    if overload["overloaded"]:
        worst = [
            f"{quote(name)} {amount(own['overload']['overload_kwh'])} kWh"
            for name, own in transformers.items()
            if own["overload"]["overload_kwh"]
        ]
        yield "Worst", first_few(worst, ", ")
