"""What must hold inside the two machines. Loads are worked out here anew, from times and powers."""

import math
from collections import Counter
from itertools import pairwise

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
        if request.min_power_kw is not None:
            early_s, car = SLACK_S + max(0, -box.skew_s), world.cars.present[ev_id]
            if plan.end.timestamp() > now_s + SLACK_S:
                assert plan.end.timestamp() <= request.deadline.timestamp() + SLACK_S, (
                    f"{ev_id} ends late"
                )
            for time, kw in plan.profile:
                is_past = time.timestamp() <= now_s + SLACK_S and (
                    world.live or plan.origin == Origin.FALLBACK
                )
                # A charge under way goes on, whatever plug-in time a changed request names.
                is_there = time.timestamp() >= plug_in_s - early_s or (world.live and car.had_kwh)
                assert is_past or is_there or not kw, f"{ev_id} starts before it is plugged in"
            continue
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
        declared, offer, may_use = granted.declared, granted.offer, [*map(_may_use_kw, evs)]
        held_kw = _drawn_kw(declared, declared.start_s, declared.shape_w)
        for slot, kw in _drawn_kw(declared, offer.start_s, offer.shape_w).items():
            if declared.throttle and kw <= held_kw[slot]:
                continue  # It may keep what it has, or some of that.
            if not world.live or 0 <= slot - now_s // 300 < 24:
                drawn_kw = sum(kws[slot] for kws in may_use)
                total_kw = world.base_kw(slot * 300) + drawn_kw
                assert total_kw <= world.limit_kw + 1e-9, "a grant breaks the limit"
                loads = [
                    (ev.declared.ev_id, kws[slot]) for ev, kws in zip(evs, may_use, strict=True)
                ]
                own = [loads.pop([*evs].index(granted))]
                assert world.use_of_ratings(slot * 300, own, loads) <= 1.0001, "a grant overloads"
    return len(grants)


def fixed_plans_keep_the_limit(world):
    """The granted starts that the EVs are acting on, at every moment."""
    drawn_kw = Counter()
    for box in world.boxes if world.limit_kw else ():
        for ev in box.machine.evs.values() if box.machine else ():
            granted = ev.origin == Origin.TRANSFORMER or ev.request.min_power_kw is None
            if granted and ev.start_s is not None and ev.verdict == Verdict.GRANTED:
                drawn_kw += _planned_kw(box.machine, ev.request.ev_id)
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
                if ev.acknowledged and ev.declared.throttle:
                    _counts_what_it_draws(world, ev, box)
                elif ev.acknowledged:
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
                    or record.declared.throttle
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
            if record.declared.throttle:
                _counts_what_it_draws(world, record, box)
            else:
                assert record.start_s == ev.start_s, f"{ev_id} has another start on each side"
            if world.live and plan.status == Status.UNPLACED:
                assert world.limit_kw is not None, f"{ev_id} is unplaced without a limit"
                if record.declared.throttle and not record.declared.wants_energy:
                    continue  # Its stay is over.
                assert plan.hold_until.timestamp() > world.now_s + box.skew_s, "a hold has lapsed"


def _slots(start_s, seconds):
    return range(math.floor(start_s / 300), math.ceil((start_s + seconds) / 300 - 1e-6))


def _counts_what_it_draws(world, record, box):
    """What the server keeps for a throttled EV is what its plan needs in each slot to come.

    A slot that has begun for either side is no longer to come: its plan has a part that is past.
    """
    ev_id, machine = record.declared.ev_id, box.machine
    now_s = max(world.server.clock(), world.now_s + box.skew_s + machine.setting.offset_s)
    present = now_s // 300 if world.live else 0
    counted_kw, planned_kw = _may_use_kw(record), _planned_kw(machine, ev_id)
    for slot in counted_kw | planned_kw:
        if machine.evs[ev_id].intake.rogue_w:  # It draws more than it is told, and that counts.
            assert slot <= present or counted_kw[slot] >= planned_kw[slot], (
                f"{ev_id} is undercounted"
            )
        elif slot > present:
            assert counted_kw[slot] == planned_kw[slot], f"{ev_id} has another profile on each side"


def _planned_kw(machine, ev_id):
    """The highest power of a gateway's plan in each slot of the transformer's clock."""
    highest_kw, offset_s = Counter(), machine.setting.offset_s
    for (begin, kw), (end, _) in pairwise(machine.plan(ev_id).profile):
        slots = _slots(begin.timestamp() + offset_s + 1e-4, (end - begin).total_seconds() - 1e-4)
        highest_kw |= Counter(dict.fromkeys(slots, kw))
    return highest_kw


def _may_use_kw(ev):
    declared, offer = ev.declared, ev.offer
    highest_kw = _drawn_kw(declared, declared.start_s, declared.shape_w)
    if offer and offer.number != declared.offer_seen:
        highest_kw |= _drawn_kw(declared, offer.start_s, offer.shape_w)
    return highest_kw


def _drawn_kw(declared, start_s, profile_w):
    highest_kw = Counter()
    if start_s is None or not (profile_w or declared.shape_w):
        return highest_kw
    if terms := declared.throttle:  # The last slot is a mean, drawn at the next power up.
        stepped_w = round(math.ceil((profile_w[-1] - 0.5) / terms.step_w) * terms.step_w)
        watts = [*profile_w[:-1], min(declared.peak_w, max(terms.least_w, stepped_w))]
    else:
        watts = [declared.peak_w] * len(declared.shape_w)
    for index, power_w in enumerate(watts):
        for slot in _slots(start_s + 300 * index, 300):
            highest_kw[slot] = max(highest_kw[slot], power_w / 1000)
    return highest_kw
