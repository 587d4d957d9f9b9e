"""Between plain messages and protobuf. Decoding checks all that can be checked without state."""

import math
import sys
from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np

from valleyfill_protos import checks, limits
from valleyfill_protos.checks import check, within
from valleyfill_protos.messages import (
    Answer,
    Clock,
    Declaration,
    GridFields,
    Offer,
    Reply,
    Round,
    Terms,
    Update,
    Verdict,
    View,
    shared,
)
from valleyfill_protos.profiles import decode_profiles, encode_profiles
from valleyfill_protos.rooms import decode_places, decode_room, encode_places, encode_room
from valleyfill_protos.v1 import transformer_pb2 as pb

PLACES_CACHED = 32
_VERDICTS = {verdict.value: verdict for verdict in Verdict}


def encode_view(view: View) -> bytes:
    own = pb.View(session=view.session, sequence=view.sequence, heard=view.heard, now_s=view.now_s)
    own.ev_ids.extend(view.ev_ids)
    own.accepted.extend(view.accepted.tolist())
    for offer in view.offers:
        _encode_offer(offer, own.offers.add())
    if view.room:
        own.room.CopyFrom(encode_room(view.room))
    if view.profiles:
        own.profiles.CopyFrom(encode_profiles(view.profiles))
    if view.places:
        own.places.CopyFrom(encode_places(view.places))
    # Protobuf merges messages that are joined, so the rest is serialised once for all gateways
    # at one place.
    return own.SerializeToString() + _encode_common(view.grid, view.throttles, view.round)


def decode_view(view: pb.View) -> View:
    round_ = _decode_round(view.round.SerializeToString()) if view.HasField("round") else None
    accepted = checks.slots(view.accepted, "accepted")
    check(len(accepted) == len(view.ev_ids), "accepted and ev_ids differ in length")
    return View(
        view.session,
        view.sequence,
        _decode_grid(view.grid),
        checks.time(view.now_s) if view.HasField("now_s") else None,
        view.heard,
        round_,
        view.ev_ids[:],
        accepted,
        tuple(map(decode_offer, view.offers)),
        decode_room(view.room, view.grid.slots) if view.HasField("room") else None,
        decode_profiles(view.profiles, len(accepted)) if view.HasField("profiles") else None,
        view.throttles,
        decode_places(view.places, len(accepted), round_.grid[2])
        if round_ and view.HasField("places")
        else None,
    )


def encode_reply(reply: Reply) -> pb.Reply:
    message = pb.Reply(session=reply.session, working=reply.working)
    if update := reply.update:
        message.update.sequence = update.sequence
        add = message.update.vehicles.add
        for declared in update.declarations:
            encode_declaration(declared, add())
        if update.clock:
            message.update.clock.ahead_s, message.update.clock.agreed = update.clock
    if answer := reply.answer:
        _encode_answer(answer, message.answer)
    return message


def decode_reply(reply: pb.Reply) -> Reply:
    return Reply(
        reply.session,
        _decode_update(reply.update) if reply.HasField("update") else None,
        _decode_answer(reply.answer) if reply.HasField("answer") else None,
        reply.working,
    )


def _encode_offer(offer: Offer, message: pb.Offer) -> None:
    """Most fields are mostly unset, and protobuf takes as long over each as over one that is."""
    message.ev_id, message.revision, message.number = offer.ev_id, offer.revision, offer.number
    message.verdict = pb.Verdict.ValueType(offer.verdict)
    if offer.start_s is not None:
        message.start_s = offer.start_s
    if offer.hold_until_s is not None:
        message.hold_until_s = offer.hold_until_s
    if offer.shape_w or offer.forced or offer.cause:
        message.shape_w.extend(offer.shape_w)
        message.forced, message.cause = offer.forced, offer.cause


def decode_offer(offer: pb.Offer) -> Offer:
    check(offer.verdict in _VERDICTS, "an offer has no known verdict")
    return Offer(
        offer.ev_id,
        offer.revision,
        offer.number,
        _VERDICTS[offer.verdict],
        checks.time(offer.start_s) if offer.HasField("start_s") else None,
        checks.time(offer.hold_until_s) if offer.HasField("hold_until_s") else None,
        _decode_shape(offer.shape_w) if offer.shape_w else (),
        offer.forced,
        offer.cause,
    )


def encode_declaration(declared: Declaration, message: pb.Vehicle) -> pb.Vehicle:
    message.ev_id, message.revision = declared.ev_id, declared.revision
    message.shape_w.extend(declared.shape_w)
    message.peak_w, message.short_wh = declared.peak_w, declared.short_wh
    message.offer_seen = declared.offer_seen
    if declared.start_s is not None:
        message.start_s = declared.start_s
    if declared.urgent_s is not None:
        message.urgent_s = declared.urgent_s
    if declared.pinned or declared.left:
        message.pinned, message.left = declared.pinned, declared.left
    if declared.throttle:
        message.throttle.CopyFrom(pb.Throttle(**declared.throttle._asdict()))
    if declared.circuit or declared.phases:
        message.circuit, message.phases = declared.circuit, declared.phases
    return message


def decode_declaration(declared: pb.Vehicle) -> Declaration:
    ev_id, peak_w, short_wh = declared.ev_id, declared.peak_w, declared.short_wh
    check(0 < len(ev_id.encode()) <= limits.MAX_ID_BYTES, "an id is empty or too long")
    within(peak_w, limits.MAX_POWER_W, "watts for one EV")
    shape_w, throttled = _decode_shape(declared.shape_w), declared.HasField("throttle")
    check(not shape_w or 0 < max(shape_w) <= peak_w, "a shape is zero or above its peak")
    check(0 <= short_wh < math.inf, "short_wh is negative or not finite")
    circuit, phases = declared.circuit, declared.phases
    if circuit or phases:
        longest = max(len(circuit.encode()), len(phases.encode()))
        check(longest <= limits.MAX_ID_BYTES, "a circuit's name or its phases are too long")
    if throttled:
        check(bool(shape_w) == declared.HasField("start_s"), "a profile and its start go together")
        check(not declared.HasField("urgent_s"), "a throttled EV is never urgent")
    return Declaration(
        ev_id,
        declared.revision,
        shape_w,
        peak_w,
        short_wh,
        checks.time(declared.start_s) if declared.HasField("start_s") else None,
        declared.pinned,
        checks.time(declared.urgent_s) if declared.HasField("urgent_s") else None,
        declared.offer_seen,
        declared.left,
        _decode_terms(declared.throttle, peak_w) if throttled else None,
        sys.intern(circuit),
        sys.intern(phases),
    )


def _decode_shape(sent_w: Sequence[int]) -> tuple[int, ...]:
    within(len(sent_w), limits.MAX_SLOTS, "slots in a shape")
    return shared(sent_w[:])


def _decode_terms(sent: pb.Throttle, peak_w: int) -> Terms:
    terms = Terms(*(getattr(sent, name) for name in Terms._fields))
    check(0 < terms.least_w <= peak_w, "least_w is zero or above peak_w")
    check(1 <= terms.step_w <= limits.MAX_POWER_W, "step_w is out of range")
    check(0 <= terms.wanted_wh <= limits.MAX_ENERGY_WH, "wanted_wh is out of range")
    check(0 <= terms.first_wh <= limits.MAX_ENERGY_WH, "first_wh is out of range")
    check(abs(terms.lacking_wh) <= limits.MAX_ENERGY_WH, "lacking_wh is out of range")
    check(
        limits.PRIORITIES[0] <= terms.priority <= limits.PRIORITIES[1], "priority is out of range"
    )
    return terms


def _decode_update(update: pb.Update) -> Update:
    # An update may name as many EVs that have left as it names present ones.
    within(len(update.vehicles), 2 * limits.MAX_EVS_PER_GATEWAY, "EVs in one update")
    sent = update.vehicles[:]
    shape_slots = sum([len(declared.shape_w) for declared in sent])
    within(shape_slots, limits.MAX_SHAPE_SLOTS_PER_GATEWAY, "shape slots in one update")
    declarations = tuple(map(decode_declaration, sent))
    check(len({v.ev_id for v in declarations}) == len(declarations), "an update names an EV twice")
    clock = Clock(update.clock.ahead_s, update.clock.agreed) if update.HasField("clock") else None
    check(not clock or abs(clock.ahead_s) <= limits.MAX_TIME_S, "a clock is out of range")
    return Update(update.sequence, declarations, clock)


def _encode_answer(answer: Answer, message: pb.Answer) -> None:
    message.negotiation, message.round = answer.negotiation, answer.round
    message.starts.extend(answer.starts.tolist())
    message.stay.extend(answer.stay.tolist())
    message.cheapest.extend(answer.cheapest.tolist())
    message.in_cut = answer.in_cut
    if answer.profiles and answer.gains is not None:
        message.profiles.CopyFrom(encode_profiles(answer.profiles))
        message.gains.extend(answer.gains.tolist())
    if answer.cheapest_w is not None:
        message.cheapest_w.extend(answer.cheapest_w.tolist())


def _decode_answer(answer: pb.Answer) -> Answer:
    starts = checks.slots(answer.starts, "starts")
    cheapest = checks.slots(answer.cheapest or [-1] * len(starts), "cheapest")
    check(len(starts) == len(answer.stay) == len(cheapest), "an answer's arrays differ in length")
    stay = checks.array(answer.stay, np.float64)
    check(checks.between(stay, 0, 1), "a probability is not between 0 and 1")
    check(0 <= answer.in_cut <= limits.MAX_SIGNAL, "in_cut is negative or not finite")
    profiles = gains = None
    if answer.HasField("profiles"):
        profiles = decode_profiles(answer.profiles, len(starts))
        check(len(answer.gains) == len(starts), "an answer's arrays differ in length")
        gains = checks.finite(answer.gains, "gains")
    cheapest_w = checks.finite(answer.cheapest_w, "cheapest_w") if answer.cheapest_w else None
    rest = profiles, gains, cheapest_w, answer.in_cut
    return Answer(answer.negotiation, answer.round, starts, stay, cheapest, *rest)


@lru_cache(maxsize=PLACES_CACHED)
def _encode_common(grid: GridFields, throttles: bool, round_: Round | None) -> bytes:
    message = _encode_round(round_) if round_ else None
    return pb.View(grid=_encode_grid(grid), throttles=throttles, round=message).SerializeToString()


def _encode_round(round_: Round) -> pb.Round:
    return pb.Round(
        negotiation=round_.negotiation,
        number=round_.number,
        grid=_encode_grid(round_.grid),
        earliest=round_.earliest,
        load_w=round_.load_w.tolist(),
        crowd=round_.crowd,
        headroom_w=None if round_.headroom_w is None else round_.headroom_w.tolist(),
        surcharge_w=None if round_.surcharge_w is None else round_.surcharge_w.tolist(),
        probe=None if round_.probe is None else round_.probe.tolist(),
        remark_4=round_.remark_4,
        seed=round_.seed,
        worth_w=round_.worth_w,
        past=round_.past,
        cut=None if round_.cut is None else round_.cut.tolist(),
    )


@lru_cache(maxsize=PLACES_CACHED)
def _decode_round(data: bytes) -> Round:
    """Once for all the gateways of a process."""
    round_ = pb.Round.FromString(data)
    grid = _decode_grid(round_.grid)
    check(round_.crowd >= 1, "the crowd is empty")
    check(0 <= round_.worth_w <= limits.MAX_SIGNAL, "worth_w is negative or not finite")
    check(0 <= round_.past < 1, "past is not from 0 to below 1")

    per_slot = partial(checks.per_slot, slots=grid[2])
    return Round(
        round_.negotiation,
        round_.number,
        grid,
        round_.earliest,
        per_slot(round_.load_w, "load_w"),
        round_.crowd,
        per_slot(round_.headroom_w, "headroom_w") if round_.headroom_w else None,
        per_slot(round_.surcharge_w, "surcharge_w") if round_.surcharge_w else None,
        per_slot(round_.probe, "probe") if round_.probe else None,
        round_.remark_4,
        round_.seed if round_.HasField("seed") else None,
        round_.worth_w,
        round_.past,
        per_slot(round_.cut, "cut") if round_.cut else None,
    )


def _encode_grid(grid: GridFields) -> pb.Grid:
    return pb.Grid(origin_s=grid[0], slot_s=grid[1], slots=grid[2])


def _decode_grid(grid: pb.Grid) -> GridFields:
    origin_s, slot_s, slots = grid.origin_s, grid.slot_s, grid.slots
    check(0 < slot_s <= limits.MAX_SLOT_S and 0 < slots <= limits.MAX_SLOTS, "a grid is unusable")
    checks.time(origin_s)
    return origin_s, slot_s, slots
