"""What must hold inside the two machines. Loads are worked out here anew, from times and powers."""

import math

from tests.simulation.cars import SLACK_S
from valleyfill_client import Origin, Status
from valleyfill_protos.messages import Verdict


def always(world):
    acknowledged_plans_agree(world)
    no_ev_is_counted_twice(world)
    if not world.live:
        fixed_plans_keep_the_limit(world)


def plans_are_feasible(world, box, changed):
    now_s = world.now_s + box.skew_s
    for ev_id in set(changed) & set(box.machine.evs):
        plan, request = box.machine.plan(ev_id), box.requests[ev_id]
        if plan.start is None or plan.origin == Origin.IMMEDIATE:
            continue
        if any("clock" in name for name in world.mishaps):
            continue  # The request's times are no longer on the clock of the plan.
        if plan.origin == Origin.FALLBACK and box.machine.setting.room:
            continue  # The room wins.
        start_s, plug_in_s = plan.start.timestamp(), request.plug_in.timestamp()
        if (world.live or plan.origin == Origin.FALLBACK) and start_s <= now_s + SLACK_S:
            continue  # It is under way, or it starts at once as there is no time to lose.
        early_s = SLACK_S + max(0, -box.skew_s) if world.live else 0
        assert start_s >= plug_in_s - early_s, f"{ev_id} starts before it is plugged in"
        assert plan.end <= request.deadline or start_s <= plug_in_s + SLACK_S, f"{ev_id} ends late"
        if plan.status == Status.SHORT:
            assert start_s <= plug_in_s + 300, f"{ev_id} is short, yet waits"


def offers_are_stored(world, view):
    if offers := [offer for offer in view.offers if offer.verdict != Verdict.SUPERSEDED]:
        stored = world.store.load().evs
        for offer in offers:
            assert offer.ev_id in stored, f"{offer} was announced before it was stored"
            assert stored[offer.ev_id].offer == offer, f"{offer} was announced before it was stored"


def offers(world):
    return {ev.offer.number for ev in world.server.transformer.roster.evs.values() if ev.offer}


def grants_keep_the_limit(world, offers_before):
    """As the transformer knew things when it made each new grant. Gives their number."""
    evs, now_s = world.server.transformer.roster.evs.values(), world.server.clock()
    new = [ev for ev in evs if ev.offer and ev.offer.number not in offers_before]
    grants = [ev for ev in new if ev.offer.start_s is not None and world.limit_kw is not None]
    for granted in grants:
        for slot in _slots(granted.offer.start_s, len(granted.declared.shape_w) * 300):
            if not world.live or 0 <= slot - now_s // 300 < 24:
                drawn_kw = sum(ev.declared.peak_w / 1000 for ev in evs if slot in _may_use(ev))
                total_kw = world.base_kw(slot * 300) + drawn_kw
                assert total_kw <= world.limit_kw + 1e-9, "a grant breaks the limit"
    return len(grants)


def fixed_plans_keep_the_limit(world):
    """The granted starts that the EVs are acting on, at every moment."""
    drawn_kw = {}
    for box in world.boxes if world.limit_kw else ():
        for ev in box.machine.evs.values() if box.machine else ():
            if ev.start_s is not None and ev.verdict == Verdict.GRANTED:
                plan = box.machine.plan(ev.request.ev_id)
                for slot in _slots(ev.start_s, (plan.end - plan.start).total_seconds()):
                    drawn_kw[slot] = drawn_kw.get(slot, 0) + ev.request.power_kw
    for slot, power_kw in drawn_kw.items():
        assert world.base_kw(slot * 300) + power_kw <= world.limit_kw + 1e-9, (
            "plans break the limit"
        )


def no_ev_is_counted_twice(world):
    if world.server:
        roster = world.server.transformer.roster
        spoken_for = [ev_id for session in roster.sessions.values() for ev_id in session.evs]
        assert len(spoken_for) == len(set(spoken_for)), "two sessions speak for one EV"
        assert set(spoken_for) <= set(roster.evs), "a session speaks for an unknown EV"


def acknowledged_plans_agree(world):
    for box in world.boxes:
        link = box.link
        if link and link.server is world.server and link.session.is_open and box.machine.settled:
            for ev_id, ev in link.session.evs.items():
                assert ev_id in box.machine.evs, f"{ev_id} has left, and is still counted"
                if ev.acknowledged:
                    assert ev.start_s == box.machine.evs[ev_id].start_s, f"{ev_id} differs"


def at_rest(world):
    evs, finished = world.server.transformer.roster.evs, world.server.transformer.finished
    present = {ev_id for box in world.boxes for ev_id in box.requests}
    assert set(evs) <= present, "an EV that has left is still counted"
    for box in world.boxes:
        assert set(box.machine.evs) == set(box.requests), "a gateway has lost an EV"
        for ev_id, ev in box.machine.evs.items():
            plan, record = box.machine.plan(ev_id), evs.get(ev_id)
            if not world.live and finished and not (record and record.acknowledged):
                continue  # It came back after a server of one horizon had gone.
            if not world.live and (plan.status == Status.WAITING or plan.origin == Origin.FALLBACK):
                assert (
                    record is None
                    or record.declared.revision != ev.revision
                    or record.start_s == ev.start_s
                )
                continue
            if ev.request.plug_in.timestamp() > world.now_s + 3 * 3600:
                continue  # It was made by a wrong clock, and lies beyond the horizon.
            assert plan.status != Status.WAITING, f"{ev_id} is left without a plan"
            if plan.end and plan.end.timestamp() - box.skew_s < world.now_s and world.live:
                continue
            assert record, f"{ev_id} is not counted"
            assert record.acknowledged, f"{ev_id} has not acknowledged its plan"
            assert record.start_s == ev.start_s, f"{ev_id} has another start on each side"
            if world.live and plan.status == Status.UNPLACED:
                assert world.limit_kw is not None, f"{ev_id} is unplaced without a limit"
                assert plan.hold_until.timestamp() > world.now_s + box.skew_s, "a hold has lapsed"


def _slots(start_s, seconds):
    return range(math.floor(start_s / 300), math.ceil((start_s + seconds) / 300 - 1e-6))


def _may_use(ev):
    starts_s = [ev.declared.start_s]
    if ev.offer and ev.offer.number != ev.declared.offer_seen:
        starts_s.append(ev.offer.start_s)
    seconds = len(ev.declared.shape_w) * 300
    return {slot for s in starts_s if s is not None and seconds for slot in _slots(s, seconds)}
