"""What an operator must be told about a plan."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from valleyfill.inputs.wording import EXAMPLES, count, first_few, instant, quote
from valleyfill.outputs.assessment import Assessment
from valleyfill.outputs.circuit_words import rating_name
from valleyfill.outputs.words import amount
from valleyfill_client.plan import Status
from valleyfill_core.arrays import Bools
from valleyfill_server.monitor.loading import vagueness

_PEAK_MARGIN = 1.05
"""A peak that is not this much above another is no news."""
_MOST_CAUSES = 5


def cautions(assessment: Assessment) -> list[str]:
    return [
        text for kind in (_overloads, _network, _price_peak, _left_out) for text in kind(assessment)
    ]


def _overloads(assessment: Assessment) -> Iterator[str]:
    room_w = assessment.outlook.room_w()
    if room_w is None:
        return
    if (room_w < 0).any():
        yield (
            f"the base load alone is over the limit, by up to {amount(-room_w.min() / 1000)} kW, "
            f"so no charge was granted there: {_periods(assessment, room_w < 0)}"
        )
    over = assessment.drawn_w > np.maximum(0, room_w)
    if over.any():
        excess_kw = (assessment.drawn_w - room_w)[over].max() / 1000
        yield (
            f"charging that could not be refused takes the load over the limit, "
            f"by up to {amount(excess_kw)} kW: {_periods(assessment, over)}"
        )


def _network(assessment: Assessment) -> Iterator[str]:
    if (circuits := assessment.circuits) is None:
        return
    yield from (text for _, text in vagueness(circuits.network, circuits.said.items()))
    for by_evs, text in (
        (False, "the base load alone is over a rating, so no charge was granted there"),
        (True, "charging that could not be refused takes the load over a rating"),
    ):
        breaches = [
            f"{rating_name(gauge.circuit, gauge.name)}, with up to {amount(highest)} of "
            f"{gauge.rating:,g} {gauge.unit} ({_periods(assessment, slots)})"
            for gauge, slots, highest in circuits.loading.breaches(by_evs)
        ]
        if breaches:
            yield f"{text}: {first_few(breaches)}"


def _price_peak(assessment: Assessment) -> Iterator[str]:
    result = assessment.result
    base_kw, prices, baselines = result.outlook.base_kw, result.outlook.prices, assessment.baselines
    if prices is None or result.forecast.price_weight == 0 or result.forecast.goal == "soon":
        return
    total_kw, cheap = result.total_kw, prices < prices.mean()
    slot = int(total_kw.argmax())
    if baselines is None:
        usual_kw = max(base_kw.max(), total_kw[~cheap].max(initial=0))
        yardstick = "at any dearer time or of the base load"
    else:
        usual_kw, yardstick = min(
            ((base_kw + baselines.on_arrival_kw).max(), "on arrival"),
            ((base_kw + baselines.random_start_kw).max(), "with random starts"),
        )
    if total_kw[slot] > max(0, usual_kw * _PEAK_MARGIN) and (baselines or cheap[slot]):
        time = instant(assessment.grid.time_s(slot), result.zone)
        yield (
            f"the prices make a new peak of {amount(total_kw[slot])} kW at {time}, "
            f"above the {amount(usual_kw)} kW {yardstick}; "
            "lower --price-weight, or cap it with --limit-kw"
        )


def _left_out(assessment: Assessment) -> Iterator[str]:
    for status in (Status.UNPLACED, Status.CURTAILED, Status.DROPPED):
        by_cause = defaultdict(list)
        for row in np.flatnonzero(assessment.charges.having(status)).tolist():
            by_cause[_cause(assessment, status, row)].append(assessment.charges.ev_ids[row])
        groups = sorted(by_cause.items(), key=lambda group: -len(group[1]))
        for cause, ev_ids in groups[:_MOST_CAUSES]:
            ev_ids[:EXAMPLES] = map(quote, ev_ids[:EXAMPLES])
            yield f"{count(len(ev_ids), 'EV')} {status}, as {cause}: {first_few(ev_ids, ', ')}"
        if others := sum(len(ev_ids) for _, ev_ids in groups[_MOST_CAUSES:]):
            yield f"{count(others, 'more EV')} {status} elsewhere; see held_back in summary.json"


def _cause(assessment: Assessment, status: Status, row: int) -> str:
    if status is Status.DROPPED:
        return "no proposal came in time"
    holder = "--limit-kw"
    if circuits := assessment.circuits:
        if row in circuits.faults:
            return circuits.faults[row]
        gauge = circuits.holders.get(row)
        holder = rating_name(gauge.circuit, gauge.name) if gauge else "the network"
    room = "no room" if status is Status.UNPLACED else "room for only part of the energy"
    return f"{holder} leaves {room}"


def _periods(assessment: Assessment, slots: Bools) -> str:
    edges = np.flatnonzero(np.diff(slots, prepend=False, append=False)).reshape(-1, 2).tolist()
    grid, zone = assessment.grid, assessment.result.zone
    return first_few([" to ".join(instant(grid.time_s(e), zone) for e in pair) for pair in edges])
