"""Whether a plan suits its request, and whether both sides mean the same by it."""

from itertools import pairwise

from valleyfill_client import Plan, Request, Status
from valleyfill_client.machine import orders
from valleyfill_client.machine.ev import EvState, Setting
from valleyfill_client.machine.orders import Orders
from valleyfill_client.machine.stay import CRUMB_WH
from valleyfill_client.machine.throttled import ThrottledEv
from valleyfill_core import throttle
from valleyfill_protos.messages import Charge, Offer, Terms
from valleyfill_server.machine.roster import EvRecord

Course = float | Orders | None
"""A plan on the server's clock: a start, or a throttled EV's orders. None is no plan."""

_ROUNDING_S, _ROUNDING_KW = 0.01, 0.001
_LAG_S = 10.0
"""A busy gateway may act on an offer this long after it came."""


def acted_on(ev: EvState) -> Course:
    return (ev.orders or None) if isinstance(ev, ThrottledEv) else ev.start_s


def booked(ev: EvRecord, slot_s: int) -> Course:
    """On a fixed horizon, where the server keeps the whole of a profile."""
    if (terms := ev.declared.throttle) and (charge := ev.charge):
        return orders.of_charge(charge, slot_s, 0, ev.declared.peak_w, terms)
    return ev.start_s


def offered(before: Course, offer: Offer, ev: EvState, setting: Setting, now_s: float) -> Course:
    """What an EV should act on after an offer. A profile replaces only what is yet to come."""
    request, now_s = ev.request, now_s if setting.live else 0
    if request.min_power_kw is None:
        return offer.start_s
    if offer.revision != ev.revision:
        return before
    later = Orders()
    if offer.start_s is not None and offer.shape_w:
        assert setting.grid
        most_w, step_w = round(request.power_kw * 1000), max(1, request.power_step_kw * 1000)
        terms = Terms(
            throttle.least_w(request.min_power_kw * 1000, most_w, step_w), step_w, 0, 0, 1
        )
        charge = Charge(offer.start_s, offer.shape_w)
        later = orders.of_charge(charge, setting.grid.slot_s, now_s, most_w, terms)
    if setting.live:  # The server knows no deadline, so a last slot may reach past it.
        later = orders.until(later, ev.stay_s(setting, now_s)[1])
    whole = orders.spliced(before if isinstance(before, tuple) else (), now_s, later)
    return orders.filled(whole, request.energy_kwh * 1000) or None


def agree(one: Course, other: Course) -> bool:
    if not (isinstance(one, tuple) and isinstance(other, tuple)):
        return one == other
    times_s = sorted(time_s for time_s, _ in one + other)
    return (
        sum(
            end_s - begin_s
            for begin_s, end_s in pairwise(times_s)
            if orders.power_w(one, begin_s) != orders.power_w(other, begin_s)
        )
        <= _LAG_S
    )


def is_feasible(plan: Plan, request: Request, forced_stops: int = 0) -> bool:
    """Worked out from the request alone, without the slots that the client and server share."""
    if plan.start is None:
        return plan.status != Status.SCHEDULED or request.energy_kwh == 0
    energy_kwh = request.energy_kwh if plan.status == Status.SCHEDULED else plan.energy_kwh
    if request.min_power_kw is None:
        lasts_s = energy_kwh / request.power_kw * 3600
    elif _is_legal(plan, request, energy_kwh, forced_stops):
        lasts_s = (plan.profile[-1][0] - plan.start).total_seconds()
    else:
        return False
    early_s = (request.plug_in - plan.start).total_seconds()
    late_s = lasts_s - (request.deadline - plan.start).total_seconds()
    return max(early_s, late_s) <= _ROUNDING_S


def _is_legal(plan: Plan, request: Request, energy_kwh: float, forced_stops: int) -> bool:
    """Whether the charger can follow the profile, and it gives that energy."""
    powers_kw = [kw for _, kw in plan.profile]
    least_kw = min(request.min_power_kw or 0, request.power_kw)
    given_kwh = sum(
        kw * (end - begin).total_seconds() / 3600
        for (begin, kw), (end, _) in pairwise(plan.profile)
    )
    return (
        powers_kw[-1:] == [0]
        and powers_kw.count(0) - 1 <= request.max_pauses + forced_stops
        and all(
            least_kw - _ROUNDING_KW <= kw <= request.power_kw + _ROUNDING_KW
            for kw in powers_kw
            if kw
        )
        and max(abs(given_kwh - energy_kwh), given_kwh - request.energy_kwh) <= CRUMB_WH / 1000
    )
