"""The plans as a transformer knows them: from the shapes, and the EVs' word on what they miss."""

from datetime import UTC, datetime

from valleyfill_client import Plan, Status
from valleyfill_client.machine import orders
from valleyfill_client.machine.stay import CRUMB_WH
from valleyfill_core.grid import Grid
from valleyfill_protos.messages import Charge, Declaration, Verdict
from valleyfill_server.machine.roster import EvRecord


def plan_of(ev: EvRecord, grid: Grid) -> Plan:
    declared, charge = ev.declared, ev.charge
    wanted_kwh, short_kwh = _kwh(declared.shape_w, grid), declared.short_wh / 1000
    if declared.throttle:
        wanted_kwh = declared.throttle.wanted_wh / 1000
    energy_kwh = min(wanted_kwh, _kwh(charge.shape_w, grid)) if charge else 0.0
    powers = _powers(declared, charge, grid) if charge and charge.shape_w else []
    if declared.wants_energy and not powers:
        status = Status.UNPLACED if ev.refusal == Verdict.UNPLACED else Status.DROPPED
    elif energy_kwh < wanted_kwh - CRUMB_WH / 1000:
        status = Status.CURTAILED
    else:
        status, energy_kwh = Status.SHORT if short_kwh > 1e-6 else Status.SCHEDULED, wanted_kwh
    profile = tuple((datetime.fromtimestamp(time_s, UTC), w / 1000) for time_s, w in powers)
    start, end = (profile[0][0], profile[-1][0]) if profile else (None, None)
    amounts = declared.peak_w / 1000, energy_kwh, short_kwh + (wanted_kwh - energy_kwh)
    return Plan(declared.ev_id, status, start, end, *amounts, profile=profile)


def _kwh(shape_w: tuple[int, ...], grid: Grid) -> float:
    return sum(shape_w) / 1000 * grid.slot_hours


def _powers(declared: Declaration, charge: Charge, grid: Grid) -> list[tuple[float, int]]:
    (start_s, shape_w), peak_w = charge, declared.peak_w
    if declared.throttle:
        return [*orders.of_charge(charge, grid.slot_s, 0, peak_w, declared.throttle)]
    last = max(slot for slot, watts in enumerate(shape_w) if watts)
    return [(start_s, peak_w), (start_s + (last + shape_w[last] / peak_w) * grid.slot_s, 0)]
