"""Feed recorded charges to a live transformer on a virtual clock, and compare with hindsight.

Each stay is rounded to slots as in a single run, so that all three ways of charging get the same
energy. The transformer hears of an EV when it plugs in, and not before. An EV may
leave before its deadline; hindsight and charging on arrival know that, and the live plans do not.
"""

import secrets
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from itertools import pairwise
from random import Random

import numpy as np

from valleyfill.case import Case
from valleyfill.offline.beside import beside
from valleyfill.offline.metered import BaseMeters
from valleyfill.offline.planning import negotiate
from valleyfill.offline.virtual import Street
from valleyfill.result import Result
from valleyfill_client import Plan, Request, Status
from valleyfill_core.arrays import Floats
from valleyfill_core.grid import MAX_SLOTS, Grid
from valleyfill_core.series import DAY_S, Series
from valleyfill_core.shape import shape_of, window
from valleyfill_core.wiring import Place
from valleyfill_server.machine.settings import Settings
from valleyfill_server.machine.transformer import Transformer

ROLLING_S = 2 * DAY_S
_METERS, _LEAVES, _ARRIVES = range(3)
"""What can happen at one moment, in that order."""


def replay(
    case: Case, settings: Settings, on_progress: Callable[[float], None], learns: bool = False
) -> Result:
    """`on_progress` is given the share that is done. With `learns`, no base load is known ahead."""
    grid = case.grid
    meters = BaseMeters(case.forecast, grid) if learns else None
    transformer = Transformer(
        replace(settings, live=True, gather_s=0, is_rehearsal=True),
        Grid(grid.origin_s, grid.slot_s, _rolling_slots(case)),
        meters.forecast if meters else case.forecast,
        grid.origin_s,
        secrets.randbits(64),
        metering=meters.metering if meters else None,
    )
    street = Street(transformer, grid.origin_s, Random(settings.seed))

    stays = {request.ev_id: _rounded(request, grid) for request in case.requests}
    events = [(float(grid.time_s(slot)), _METERS, "") for slot in range(grid.slots) if meters]
    gone: dict[str, datetime] = {}
    for request in case.requests:
        stay, ev_id = stays[request.ev_id], request.ev_id
        gone[ev_id] = min(stay.deadline, case.left.get(ev_id, stay.deadline))
        arrives_s, leaves_s = request.plug_in.timestamp(), gone[ev_id].timestamp()
        if stay.energy_kwh and arrives_s < leaves_s:
            events += (arrives_s, _ARRIVES, ev_id), (leaves_s, _LEAVES, ev_id)
    events.sort()
    lived, left_early = dict[str, Plan](), set[str]()
    for done, (time_s, event, ev_id) in enumerate(events):
        if meters and event == _METERS:  # The slot does not begin before its reading is in.
            street.run_until(time_s - 1e-3)
            street.now_s = time_s
            meters.read(transformer.meters, time_s)
            street.run_until(time_s)
        elif time_s > street.now_s:  # What happens at one moment shares a negotiation.
            street.run_until(time_s)
        if event == _ARRIVES:
            street.plug_in(stays[ev_id])
        elif event == _LEAVES:
            lived[ev_id] = plan = street.unplug(ev_id)
            if gone[ev_id] < stays[ev_id].deadline:
                lived[ev_id] = _until(plan, gone[ev_id])
                left_early |= {ev_id} if lived[ev_id].energy_kwh < plan.energy_kwh else set()
        on_progress((done + 1) / len(events))

    agenda = transformer.agenda
    truly = [
        replace(r, deadline=min(r.deadline, case.left.get(r.ev_id, r.deadline)))
        for r in case.requests
    ]
    case = replace(case, requests=truly)
    plans = [_as_asked(request, lived.get(request.ev_id)) for request in case.requests]
    result = _result(case, settings, plans, list(stays.values()))
    best, most_kwh = _in_hindsight(case, settings)
    hindsight = _result(case, settings, best, case.requests)
    result = replace(
        result,
        negotiations=agenda.negotiations,
        rounds=agenda.rounds,
        most_kwh=most_kwh,
        left_early=left_early,
    )
    return case.annotate(replace(result, hindsight=hindsight))


def _rolling_slots(case: Case) -> int:
    """A profile's cost grows with the horizon, so that of throttled EVs ends with their stays."""
    slot_s, seconds = case.grid.slot_s, float(ROLLING_S)
    if all(request.min_power_kw is not None for request in case.requests):
        stays_s = (r.deadline.timestamp() - r.plug_in.timestamp() for r in case.requests)
        seconds = min(seconds, max(stays_s, default=0) + 3 * slot_s)
    return int(seconds // slot_s)


def _rounded(request: Request, grid: Grid) -> Request:
    first = max(0, grid.ceil(request.plug_in.timestamp()))
    end = max(first, min(grid.slots, grid.floor(request.deadline.timestamp())))
    fitted = window(request, grid)
    plug_in, deadline = (datetime.fromtimestamp(grid.time_s(slot), UTC) for slot in (first, end))
    return replace(request, plug_in=plug_in, deadline=deadline, energy_kwh=fitted.energy_kwh)


def _until(plan: Plan, left: datetime) -> Plan:
    """As far as it was followed."""
    if plan.start is None or plan.end is None or plan.end <= left:
        return plan
    profile = [entry for entry in plan.profile if entry[0] < left]
    profile += [(left, 0.0)] if profile and profile[-1][1] else []
    energy_kwh = sum(kw * (b - a).total_seconds() / 3600 for (a, kw), (b, _) in pairwise(profile))
    start, end = (profile[0][0], profile[-1][0]) if profile else (None, None)
    return replace(
        plan,
        start=start,
        end=end,
        energy_kwh=min(energy_kwh, plan.energy_kwh),
        profile=tuple(profile),
    )


def _as_asked(request: Request, plan: Plan | None) -> Plan:
    """A plan for the rounded stay, measured against what the driver asked for."""
    plan = plan or Plan(request.ev_id, Status.SCHEDULED, None, None, request.power_kw, 0, 0)
    short_kwh = request.energy_kwh - plan.energy_kwh
    if plan.status in (Status.SCHEDULED, Status.SHORT):
        status = Status.SHORT if short_kwh > 1e-6 else Status.SCHEDULED
    else:
        status = Status.DROPPED if plan.status == Status.WAITING else plan.status
    return replace(plan, status=status, short_kwh=short_kwh)


def _in_hindsight(case: Case, settings: Settings) -> tuple[list[Plan], float | None]:
    """One negotiation of all EVs, and the most energy that a limit allows any plan.

    A span too long for that is done in overlapping pieces, which prove only what the stays allow.
    """
    grid, forecast = case.grid, case.forecast
    settings = Settings(seed=settings.seed)
    plans: dict[str, Plan] = {}
    kept_kw: dict[Place, Floats] = {}
    stride = grid.slots if grid.slots <= MAX_SLOTS // 2 else MAX_SLOTS // 4
    for first in range(0, grid.slots, stride):
        piece = Grid(grid.time_s(first), grid.slot_s, min(2 * stride, grid.slots - first))
        rest = [request for request in case.requests if request.ev_id not in plans]
        settled = {place: Series(grid.edges_s(), kw) for place, kw in kept_kw.items()}
        result = negotiate(settings, piece, beside(forecast, settled), rest)
        kept = [
            (request, plan)
            for request, plan in zip(result.requests or (), result.plans, strict=True)
            if request.plug_in.timestamp() < piece.time_s(stride)
        ]
        plans.update((request.ev_id, plan) for request, plan in kept)
        for request, plan in kept:
            said = Place(request.circuit or "", request.phases or "")
            place = forecast.network.place(request.ev_id, said) if forecast.network else Place()
            kept_kw[place] = kept_kw.get(place, 0) + _load_kw([request], [plan], grid)
    most_kwh = result.most_kwh
    if stride < grid.slots and result.outlook.ratings().rows:
        most_kwh = sum(window(request, grid).energy_kwh for request in case.requests)
    return [plans[request.ev_id] for request in case.requests], most_kwh


def _result(case: Case, settings: Settings, plans: list[Plan], stays: Sequence[Request]) -> Result:
    outlook, ev_kw = case.forecast.on(case.grid), _load_kw(stays, plans, case.grid)
    return Result(
        method=settings.method,
        forecast=case.forecast,
        outlook=outlook,
        plans=plans,
        ev_kw=ev_kw,
        cost=case.forecast.cost(outlook, float(ev_kw.mean())),
        outcome=None,
        requests=case.requests,
        throttled={each.ev_id for each in case.requests if each.min_power_kw is not None},
    )


def _load_kw(requests: Sequence[Request], plans: Sequence[Plan], grid: Grid) -> Floats:
    """What the plans deliver. A car that left early drew no more."""
    load_w = np.zeros(grid.slots)
    for request, plan in zip(requests, plans, strict=True):
        if request.min_power_kw is not None and plan.profile:
            times, powers_kw = zip(*plan.profile, strict=True)
            times_s = np.array([time.timestamp() for time in times])
            joules = np.append(0, np.cumsum(np.diff(times_s) * powers_kw[:-1])) * 1000
            load_w += np.diff(np.interp(grid.edges_s(), times_s, joules)) / grid.slot_s
        elif plan.start:
            slot, share = divmod(plan.start.timestamp() - grid.origin_s, grid.slot_s)
            shape = shape_of(request, grid.slot_s, plan.energy_kwh).delayed(share / grid.slot_s)
            covered = load_w[int(slot) : int(slot) + len(shape)]
            covered += shape.mean_w[: len(covered)]
    return load_w / 1000
