"""A transformer at one moment, as `GetStatus`, the metrics and the live page all show it."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, tzinfo
from itertools import islice

import numpy as np

from valleyfill_core.arrays import Bools, Floats
from valleyfill_server.driver import Driver
from valleyfill_server.machine.forecast import Outlook
from valleyfill_server.machine.outcome import relative_gap
from valleyfill_server.machine.transformer import Transformer
from valleyfill_server.monitor.census import Census

MOST_IDS = 100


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
    unacknowledged: int
    unacknowledged_ids: list[str]
    round: int
    objective: float | None
    lower_bound: float | None
    certified_gap: float | None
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
    gap = relative_gap(outcome.objective, outcome.lower_bound) if outcome else None
    last_round = len(outcome.rounds) if outcome else 0
    faults = {fault_topic(where): fault for where, fault in driver.faults.items()}
    return Status(
        live=transformer.settings.live,
        phase=_phase(transformer),
        now_s=driver.clock(),
        zone=forecast.zone,
        outlook=census.outlook,
        ev_kw=census.load_w / 1000,
        gateways=len(roster.sessions),
        evs=census.evs,
        unacknowledged=len(roster.unacknowledged),
        unacknowledged_ids=sorted(islice(roster.unacknowledged, MOST_IDS)),
        round=transformer.negotiation.round.number if transformer.negotiation else last_round,
        objective=outcome.objective if outcome else None,
        lower_bound=outcome.lower_bound if outcome else None,
        certified_gap=gap if forecast.is_flattening() else None,
        warnings=faults | dict(_warnings(census, forecast.zone)),
    )


def fault_topic(where: str) -> str:
    return f"{where}_fault"


def _phase(transformer: Transformer) -> str:
    if transformer.finished:
        return "finished"
    if transformer.negotiation:
        return "negotiating"
    if transformer.commit:
        return "committing"
    return "idle" if transformer.settings.live or transformer.outcome else "waiting"


def _warnings(census: Census, zone: tzinfo) -> Iterator[tuple[str, str]]:
    outlook = census.outlook

    def first(slots: Bools) -> str:
        time = datetime.fromtimestamp(outlook.grid.time_s(int(slots.argmax())), zone)
        return time.isoformat(" ", "minutes")

    if (room_w := outlook.room_w()) is not None:
        if (over := room_w < 0).any():
            excess = f"by up to {-room_w.min() / 1000:,g} kW, first at {first(over)}"
            yield "base_over_limit", f"the base load alone is over the limit {excess}"
        if (over := census.reserved_w > np.maximum(0, room_w)).any():
            most_kw = (census.reserved_w - room_w)[over].max() / 1000
            excess = f"by up to {most_kw:,g} kW, first at {first(over)}"
            yield "evs_over_limit", f"charges that could not be refused break the limit {excess}"
    if unplaced := census.evs["unplaced"]:
        yield "unplaced", f"the limit leaves no room for {unplaced:,} EV{'s' * (unplaced > 1)}"
    for part in outlook.guessed:
        text = f"the {part} forecast does not cover the horizon; its last day is repeated"
        yield f"{part}_repeated", text
