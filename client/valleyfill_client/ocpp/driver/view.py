"""What a driver is shown of their stay. page/driver.js has the words for it."""

from itertools import pairwise

from valleyfill_client import Origin, Plan, Request, Status
from valleyfill_client.ocpp.schedule import Schedule, at
from valleyfill_client.ocpp.stay import Stay
from valleyfill_core.shape import energy_within

NOTABLE_KWH = 0.3
"""Less than this is not worth an excuse."""
ROUNDING_S = 1800
"""What a stay may lose at its two ends, as it is planned in slots."""


def view(stay: Stay, now_s: float) -> dict[str, object]:
    """It has no card and no transaction id. Raises `GatewayError` once the stay has ended."""
    request, plan, transaction = stay.request, stay.plan, stay.transaction
    profile = tuple((time.timestamp(), kw) for time, kw in plan.profile) if plan else ()
    has_kwh = _energy_kwh(profile, now_s) if stay.drawn_kwh is None else stay.drawn_kwh
    state = _state(stay, plan, profile, now_s)
    will_kwh = max(has_kwh, _planned_kwh(request, plan) if plan and state != "full" else 0)
    is_planned = state not in ("planning", "misplaced", "full")
    lacks = is_planned and will_kwh < request.energy_kwh - NOTABLE_KWH
    notes = {
        "refused": stay.is_refused,
        "capped": stay.is_capped,
        "alone": plan and plan.origin == Origin.FALLBACK,
        "extra": will_kwh > request.energy_kwh + NOTABLE_KWH and state != "done",
    }
    return {
        "id": stay_id(stay),
        "state": state,
        "shortfall": _shortfall(request, will_kwh - has_kwh, now_s) if lacks else None,
        "notes": [note for note, holds in notes.items() if holds],
        "throttled": request.min_power_kw is not None,
        "hurries": transaction.hurries,
        "is_guess": not (transaction.knows_departure or transaction.knows_energy),
        "plug_in_s": request.plug_in.timestamp(),
        "departure_s": request.deadline.timestamp(),
        "power_kw": request.power_kw,
        "energy_kwh": request.energy_kwh,
        "has_kwh": has_kwh,
        "is_metered": stay.drawn_kwh is not None,
        "will_kwh": will_kwh,
        "profile": profile,
    }


def stay_id(stay: Stay) -> str:
    """So that a page left open does not steer the next car."""
    return stay.request.plug_in.isoformat()


def _state(stay: Stay, plan: Plan | None, profile: Schedule, now_s: float) -> str:
    if plan is None or plan.status in (Status.WAITING, Status.DROPPED):
        return "planning"
    if plan.cause:
        return "misplaced"
    if stay.seems_full:
        return "full"
    if at(((0, 0), *profile), now_s):
        return "charging"
    if any(kw for time_s, kw in profile if time_s > now_s):
        return "paused" if profile[0][0] <= now_s else "waiting"
    is_held = plan.status in (Status.UNPLACED, Status.CURTAILED)
    return "no_room" if is_held and now_s < stay.request.deadline.timestamp() else "done"


def _planned_kwh(request: Request, plan: Plan) -> float:
    """By the driver's departure, which for a fixed car in a hurry is not the plan's deadline."""
    if request.min_power_kw is None and plan.start:
        return energy_within(request, request.deadline.timestamp() - plan.start.timestamp())
    return plan.energy_kwh


def _shortfall(request: Request, more_kwh: float, now_s: float) -> str:
    """Whether the grid's limit is why it gets less, or the time."""
    left_s = request.deadline.timestamp() - now_s - ROUNDING_S
    return "limit" if more_kwh < 0.95 * request.power_kw * left_s / 3600 else "time"


def _energy_kwh(profile: Schedule, until_s: float) -> float:
    steps = pairwise(profile)
    return sum(kw * max(0, min(to_s, until_s) - from_s) for (from_s, kw), (to_s, _) in steps) / 3600
