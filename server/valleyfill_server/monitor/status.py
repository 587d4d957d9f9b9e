"""A transformer at one moment, as `GetStatus`, the metrics and the live page all show it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta, tzinfo
from itertools import islice

import numpy as np

from valleyfill_core.arrays import Bools, Floats
from valleyfill_server.driver import Driver
from valleyfill_server.machine.forecast import Forecast, Outlook
from valleyfill_server.machine.outcome import relative_gap
from valleyfill_server.machine.timekeeper import AGREE_S
from valleyfill_server.machine.transformer import Transformer
from valleyfill_server.monitor.census import Census, Curtailed
from valleyfill_server.monitor.loading import vagueness
from valleyfill_server.monitor.meters import MeterReading, readings, staleness
from valleyfill_server.monitor.survey import Survey

MOST_IDS = 100
NO_LIMIT = "none"
_EXAMPLES = 3


@dataclass(frozen=True, kw_only=True, eq=False)
class Status:
    """`operator.proto` documents the fields that it shares."""

    live: bool
    phase: str
    now_s: float
    zone: tzinfo
    outlook: Outlook
    ev_kw: Floats
    gateways: int
    evs: dict[str, int]
    curtailed: Curtailed | None
    survey: Survey | None
    """None without a network."""
    meters: list[MeterReading]
    unacknowledged: int
    unacknowledged_ids: list[str]
    round: int
    objective: float | None
    lower_bound: float | None
    certified_gap: float | None
    limit: str
    """Whose limit is in force."""
    warnings: dict[str, str]
    """By topic. A topic stays the same while the figures in its text change."""

    @property
    def total_kw(self) -> Floats:
        return self.outlook.base_kw + self.ev_kw

    @property
    def peak_kw(self) -> float:
        return float(self.total_kw.max())


def status_of(driver: Driver, census: Census) -> Status:
    transformer = driver.transformer
    roster, forecast, outcome = transformer.roster, transformer.forecast, transformer.outcome
    last_round = len(outcome.rounds) if outcome else 0
    if not roster.evs:  # Its figures are those of a plan that has gone.
        outcome = None
    gap = relative_gap(outcome.objective, outcome.lower_bound) if outcome else None
    negotiation = next(iter(transformer.agenda.under_way), None)
    faults = {fault_topic(where): fault for where, fault in driver.faults.items()}
    stale = dict(staleness(transformer.meters, transformer.outlook.most_ev_kw))
    return Status(
        live=transformer.settings.live,
        phase=_phase(transformer),
        now_s=driver.clock(),
        zone=forecast.zone,
        outlook=census.outlook,
        ev_kw=census.load_w / 1000,
        gateways=len(roster.sessions),
        evs=census.evs,
        curtailed=census.curtailed,
        survey=census.survey,
        meters=readings(transformer.meters, driver.clock()),
        unacknowledged=len(roster.unacknowledged),
        unacknowledged_ids=sorted(islice(roster.unacknowledged, MOST_IDS)),
        round=negotiation.round.number if negotiation else last_round,
        objective=outcome.objective if outcome else None,
        lower_bound=outcome.lower_bound if outcome else None,
        certified_gap=gap if forecast.is_flattening() else None,
        limit=_limit(forecast, driver.clock()),
        warnings=faults | stale | dict([*_warnings(census, forecast.zone), *_doubts(transformer)]),
    )


def fault_topic(where: str) -> str:
    return f"{where}_fault"


def _phase(transformer: Transformer) -> str:
    if transformer.finished:
        return "finished"
    if transformer.agenda.under_way:
        return "negotiating"
    if transformer.agenda.commit:
        return "committing"
    return "idle" if transformer.settings.live or transformer.outcome else "waiting"


def _time(time_s: float, zone: tzinfo) -> str:
    return datetime.fromtimestamp(time_s, zone).isoformat(" ", "minutes")


def _limit(forecast: Forecast, now_s: float) -> str:
    layer = forecast.layers["limit"].at(now_s) if "limit" in forecast.layers else None
    if layer is None:
        return NO_LIMIT
    values = layer.series.values
    least, most = np.nanmin(values), np.nanmax(values)
    amount = f"{least:,g} kW" if least == most else f"{least:,g} to {most:,g} kW"
    until = f" until {_time(layer.until_s, forecast.zone)}" if layer.until_s < math.inf else ""
    return f"{amount}{until}, from {layer.source.name if layer.source else 'an operator'}"


def _doubts(transformer: Transformer) -> Iterator[tuple[str, str]]:
    def apart(ahead_s: float) -> str:
        return f"{timedelta(seconds=round(abs(ahead_s)))} {'ahead of' if ahead_s > 0 else 'behind'}"

    if abs(own_s := transformer.timekeeper.own_s) > AGREE_S:
        text = f"this machine's clock is {apart(own_s)} the time that the plans go by"
        yield "clock", f"{text}; set it right, or if it is, the gateways' clocks"
    elif dissent_s := transformer.timekeeper.dissent_s:
        text = f"most gateways' clocks are {apart(dissent_s)} this machine's"
        yield "clock", f"{text}; the forecast goes by this one, so check that it is right"
    if slow := sum(len(negotiation.seats) for negotiation in transformer.agenda.aside):
        yield "slow", f"{slow:,} slow gateway{'s are' if slow > 1 else ' is'} being planned apart"


def _warnings(census: Census, zone: tzinfo) -> Iterator[tuple[str, str]]:
    outlook = census.outlook

    def first(slots: Bools) -> str:
        return _time(outlook.grid.time_s(int(slots.argmax())), zone)

    if (room_w := outlook.room_w()) is not None:
        if (over := room_w < 0).any():
            excess = f"by up to {-room_w.min() / 1000:,g} kW, first at {first(over)}"
            yield "base_over_limit", f"the base load alone is over the limit {excess}"
        if (over := census.overload_w > 0).any():
            excess = f"by up to {census.overload_w.max() / 1000:,g} kW, first at {first(over)}"
            yield "evs_over_limit", f"charges that could not be refused break the limit {excess}"
    unplaced, limits = census.evs["unplaced"], "the limit leaves"
    if survey := census.survey:
        yield from _network_warnings(survey, first)
        unplaced, limits = unplaced - survey.unplaced_by_fault, "the limits leave"
    if unplaced:
        yield "unplaced", f"{limits} no room for {unplaced:,} EV{'s' * (unplaced > 1)}"
    count, lacking_kwh = census.curtailed or Curtailed()
    if count:
        who = (
            f"{count:,} EVs are curtailed, and lack"
            if count > 1
            else "1 EV is curtailed, and lacks"
        )
        yield "curtailed", f"{who} {lacking_kwh:,.{1 if lacking_kwh >= 1 else 2}f} kWh"
    for part in outlook.guessed:
        text = f"the {part} forecast does not cover the horizon; its last day is repeated"
        yield f"{part}_repeated", text


def _network_warnings(survey: Survey, first: Callable[[Bools], str]) -> Iterator[tuple[str, str]]:
    for by_evs, topic, text in (
        (
            False,
            "base_over_rating",
            "the base load alone is over a rating, so no EV is placed there",
        ),
        (True, "evs_over_rating", "charges that could not be refused break a rating"),
    ):
        breaches = survey.breaches[by_evs]
        named = [
            f"{gauge.circuit[:80]!r} {gauge.name}, with up to {highest:,.1f} of "
            f"{gauge.rating:,g} {gauge.unit}, first at {first(slots)}"
            for gauge, slots, highest in breaches[:_EXAMPLES]
        ]
        if named:
            yield topic, f"{text}: {_listed(named, len(breaches))}"
    yield from vagueness(survey.network, survey.said.items())
    if evs := survey.faults.total():
        causes = [cause for cause, _ in survey.faults.most_common(_EXAMPLES)]
        text = f"{evs:,} EV{'s' * (evs > 1)} can't be placed: {_listed(causes, len(survey.faults))}"
        yield "unknown_place", f"{text}; mend the request, or [wiring] in the network file"


def _listed(examples: list[str], count: int) -> str:
    return "; ".join(examples) + (f"; and {count - _EXAMPLES:,} more" if count > _EXAMPLES else "")
