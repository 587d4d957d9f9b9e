"""Without a transformer, fit a gateway's EVs into the room that it last knew.

The paper's EVs are placed first, by `own_starts`. Throttled EVs get `shares` of what is left.
"""

from collections.abc import Callable, Sequence, Set
from functools import partial
from random import Random

from valleyfill_client.machine import own_starts
from valleyfill_client.machine.ev import EvState, Setting
from valleyfill_client.machine.fixed import FixedEv
from valleyfill_client.machine.room import KnownRoom
from valleyfill_client.machine.shares import Shares, Sharing
from valleyfill_client.machine.throttled import ThrottledEv
from valleyfill_client.plan import Origin, Status
from valleyfill_protos.messages import Charge, Verdict

LEAST_GAIN = 1.02
"""Plans that stand are shared anew only for so much more energy."""

Charges = dict[EvState, Charge | None]


def fit(
    evs: Sequence[EvState],
    due: Set[str],
    setting: Setting,
    now_s: float,
    random: Random,
    wanted: Callable[[], bool],
) -> Charges:
    """A plan for each EV that is `due` for one, and for each other that is to change its own."""
    room, standing, own = KnownRoom(setting, now_s, evs), list[EvState](), list[EvState]()
    for ev in evs:
        if ev.start_s is None:
            waits = ev.origin == Origin.FALLBACK and ev.verdict == Verdict.UNPLACED
            own += [ev] * (ev.request.ev_id in due or waits)
        elif not ev.may_change_alone(now_s):
            room.take(ev, room.held_by(ev))
        elif ev.origin == Origin.FALLBACK and isinstance(ev, FixedEv):
            own.append(ev)
        else:
            standing.append(ev)
    # A plan stands, unless the room has since fallen below it.
    kept: list[ThrottledEv] = []
    for ev in standing:
        if not room.take_if_free(ev, room.held_by(ev)):
            own.append(ev)
        elif isinstance(ev, ThrottledEv):
            kept.append(ev)

    fixed, charges = [ev for ev in own if isinstance(ev, FixedEv)], Charges()
    starts = own_starts.place(fixed, room, setting, now_s, random, wanted)
    for ev, start_s in zip(fixed, starts, strict=True):
        if start_s != ev.start_s or ev.origin != Origin.FALLBACK or ev.request.ev_id in due:
            charges[ev] = None if start_s is None else Charge(start_s, ())
    throttled = [ev for ev in own if isinstance(ev, ThrottledEv)]
    shares = _share(throttled, kept, room, setting, now_s, random, wanted)
    return charges | {ev: share.charge for ev, share in shares.items()}


def _share(
    new: list[ThrottledEv],
    kept: list[ThrottledEv],
    room: KnownRoom,
    setting: Setting,
    now_s: float,
    random: Random,
    wanted: Callable[[], bool],
) -> Shares:
    """Those that are `kept` hold their room, and are left alone if nobody is short."""
    sharing = partial(Sharing, setting=setting, now_s=now_s, random=random, wanted=wanted)
    shares, are_full = sharing(new, room).in_turn()
    if are_full:
        for ev, share in shares.items():
            room.take(ev, share.periods)
        new, kept = [], [ev for ev in kept if ev.plan(setting).status == Status.CURTAILED]
    for ev in kept:
        room.release(ev, room.held_by(ev))
    together = sharing(new + kept, room)
    anew, all_fit = together.in_turn() if kept else ({}, are_full)
    anew = anew if all_fit else together.fairly()
    gets_wh = sum(share.energy for share in anew.values()) * room.grid.slot_hours
    if are_full and gets_wh <= LEAST_GAIN * sum(ev.ordered_wh(now_s) for ev in kept):
        return shares
    return shares | anew


def warning(ev: EvState, setting: Setting) -> str:
    plan = ev.plan(setting)
    choice = f"so it chose its own start: {plan.start}" if plan.start else "and it can't start"
    if setting.room and plan.short_kwh > 1e-6:
        choice += f"; within the room last known, it ends {plan.short_kwh:.1f} kWh short"
    return f"no plan came for {plan.ev_id!r}, {choice}"
