"""What an operator must be told about a plan."""

from collections.abc import Iterator

import numpy as np

from valleyfill.inputs.wording import EXAMPLES, count, first_few, instant, quote
from valleyfill.outputs.assessment import Assessment
from valleyfill.outputs.words import amount
from valleyfill_client.plan import Status
from valleyfill_core.arrays import Bools

_PEAK_MARGIN = 1.05
"""A peak that is not this much above another is no news."""


def cautions(assessment: Assessment) -> list[str]:
    return [*_overloads(assessment), *_price_peak(assessment), *_left_out(assessment)]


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
    for status, cause in (
        (Status.UNPLACED, "--limit-kw leaves no room"),
        (Status.CURTAILED, "--limit-kw leaves room for only part of the energy"),
        (Status.DROPPED, "no proposal came in time"),
    ):
        rows = np.flatnonzero(assessment.charges.having(status))
        if len(rows):
            ev_ids = [assessment.charges.ev_ids[row] for row in rows.tolist()]
            ev_ids[:EXAMPLES] = map(quote, ev_ids[:EXAMPLES])
            yield f"{count(len(rows), 'EV')} {status}, as {cause}: {first_few(ev_ids, ', ')}"


def _periods(assessment: Assessment, slots: Bools) -> str:
    edges = np.flatnonzero(np.diff(slots, prepend=False, append=False)).reshape(-1, 2).tolist()
    grid, zone = assessment.grid, assessment.result.zone
    return first_few([" to ".join(instant(grid.time_s(e), zone) for e in pair) for pair in edges])
