"""A summary in words. A figure that is a promise is rounded to the side on which it stays true."""

import math
from collections.abc import Iterator, Mapping, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from typing import Any

from valleyfill.inputs.wording import count
from valleyfill.outputs.circuit_words import tree_lines
from valleyfill_client.plan import Status

Summary = Mapping[str, Any]
DENIED = (Status.CURTAILED, Status.UNPLACED, Status.DROPPED)
"""An EV with one of these gets less than its stay would allow."""
_SHORT_THROUGH = {
    "slot_rounding": "{evs:,} only through rounding to slots: try a smaller {flag}",
    "horizon": "{evs:,} only because the horizon cuts the stay: widen it with {flag} or --start",
}


def describe(summary: Summary) -> str:
    """A few lines for a terminal. The warnings are not among them."""
    lines = [*statements(summary), *network_statements(summary["circuits"])]
    return "\n".join(f"{label:<8}{text}" for label, text in lines)


def network_statements(circuits: Sequence[Summary] | None) -> Iterator[tuple[str, str]]:
    for index, line in enumerate(tree_lines(circuits) if circuits else ()):
        yield "" if index else "Network", line


def statements(summary: Summary) -> Iterator[tuple[str, str]]:
    """Each topic's label, and what there is to say of it."""
    yield "EVs", _evs(summary)
    for name, cause in (summary["short_through"] or {}).items():
        if cause["evs"]:
            yield "Short", _SHORT_THROUGH[name].format(**cause)
    if summary["fits_kwh"]:
        yield "Energy", _energy(summary)
    if summary["lowest_share"] is not None and summary["lowest_share"] < 1:
        share = percent_at_least(summary["lowest_share"])
        yield "Shares", f"the worst-served EV gets {share} of what it would with no limit"
    yield "Peak", _peak(summary)
    if summary["mean_daily_peak_kw"] is not None:
        yield "Daily", f"mean peak {_compared(summary, 'mean_daily_peak_kw')}"
    if summary["mean_price"] is not None:
        yield "Cost", _cost(summary)
    if summary["evs"]:
        yield "Rounds", _rounds(summary)
        yield "Quality", _quality(summary)


def amount(value: float) -> str:
    """A power or an energy, with as many decimals as its size deserves."""
    if abs(value) < 1:
        return f"{round(value, 3) + 0.0:g}"
    return f"{value:.1f}" if abs(value) < 999.95 else f"{value:,.0f}"


def amount_at_most(value: float) -> str:
    """As `amount`, rounded up."""
    scale = 1000 if value < 1 else 10 if value < 999.9 else 1
    return amount(math.ceil(round(value * scale, 6)) / scale)


def at_most(value: float) -> str:
    """Two significant digits, rounded up."""
    return f"{Context(2, ROUND_CEILING).create_decimal(repr(value)).normalize():,f}"


def percent_at_most(share: float) -> str:
    """Below a millionth, more digits would only show the rounding of sums."""
    return f"{at_most(float(Decimal(repr(max(share, 1e-6))) * 100))}%"


def percent_at_least(share: float) -> str:
    return f"{(Decimal(repr(share)) * 100).quantize(Decimal('0.1'), ROUND_FLOOR)}%"


def _evs(summary: Summary) -> str:
    statuses = dict(summary["statuses"])
    invalid = statuses.pop("invalid")
    listed = ", ".join(f"{number:,} {status}" for status, number in statuses.items() if number)
    parts = [f"{summary['evs']:,}: {listed}" if listed else "none in the horizon"]
    if summary["throttled"]:
        parts.append(f"{summary['throttled']:,} throttled")
    if invalid:
        parts.append(count(invalid, "invalid row"))
    if summary["outside"]:
        parts.append(f"{count(summary['outside'], 'row')} outside the horizon")
    return "; ".join(parts)


def _energy(summary: Summary) -> str:
    text = f"{amount(summary['energy_kwh'])} kWh"
    if summary["lowest_share"] in (1, None):
        return f"{text}, all that the stays allow"
    text += f" of the {amount(summary['fits_kwh'])} kWh that the stays allow"
    if summary["hindsight"]:
        text += f", against {amount(summary['hindsight']['energy_kwh'])} kWh with hindsight"
    if summary["most_kwh"] is not None:
        limits = "limits" if summary["circuits"] else "limit"
        most = amount_at_most(summary["most_kwh"])
        text += f"; no plan within the {limits} delivers over {most} kWh"
    return text


def _compared(summary: Summary, key: str) -> str:
    parts = [f"{amount(summary[key])} kW"]
    for name, wording in (("on_arrival", "on arrival"), ("hindsight", "with hindsight")):
        if summary[name]:
            parts.append(f"{amount(summary[name][key])} kW {wording}")
    return parts[0] + (f", against {' and '.join(parts[1:])}" if parts[1:] else "")


def _peak(summary: Summary) -> str:
    unknown = "" if summary["on_arrival"] else " (no figure on arrival: a server knows no windows)"
    return _compared(summary, "peak_kw") + unknown


def _cost(summary: Summary) -> str:
    def priced(measures: Summary) -> str:
        return f"{measures['energy_cost']:,.2f} at {measures['mean_price']:.4g} a kWh"

    on_arrival = summary["on_arrival"]
    if on_arrival and on_arrival["mean_price"] is not None:
        return f"{priced(summary)}, against {priced(on_arrival)} on arrival"
    return priced(summary)


def _rounds(summary: Summary) -> str:
    rounds = f"{summary['rounds']:,} of {summary['method']}"
    if summary["negotiations"] != 1:
        return f"{rounds}, in {count(summary['negotiations'], 'negotiation')}"
    if summary["equilibrium"]:
        return f"{rounds}, to an equilibrium"
    if summary["escape_probability"] is None:
        return rounds
    return f"{rounds}; no equilibrium yet (escape probability {summary['escape_probability']:.2g})"


def _quality(summary: Summary) -> str:
    if summary["goal"] == "soon":
        return "no gap is given for --goal soon, which aims at early energy and not at a low peak"
    if summary["hindsight_share"] is not None:
        share = percent_at_least(summary["hindsight_share"])
        return f"{share} of hindsight's gain over charging on arrival"
    if summary["left_early"]:
        early = count(summary["left_early"], "EV")
        return f"{early} left in mid-plan, so compare the energy with hindsight's too"
    if summary["hindsight"] and summary["throttled"] and summary["lowest_share"] not in (1, None):
        return "the limit holds energy back, so compare that with hindsight's, and not the load"
    if summary["hindsight"]:
        return "hindsight gains nothing over charging on arrival"
    if summary["gap"] is not None:
        claim = f"within {percent_at_most(summary['gap'])} of the best possible"
    elif summary["absolute_gap"] is not None:
        claim = f"the objective is within {at_most(summary['absolute_gap'])} of the best possible"
    else:
        return "no bound was proved for this plan"
    if summary["statuses"]["curtailed"]:
        claim += " for the energy that each EV gets"
    elif summary["statuses"]["unplaced"] or summary["statuses"]["dropped"]:
        claim += " for the placed EVs"
    if summary["unprobed"]:
        claim += f", taking the load of {count(summary['unprobed'], 'EV')} as given"
    return claim
