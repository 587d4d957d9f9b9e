"""Between plain messages and protobuf. Decoding checks all that can be checked without state."""

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from valleyfill_protos import limits
from valleyfill_protos.messages import (
    Answer,
    Clock,
    Declaration,
    Floats,
    GridFields,
    Ints,
    Offer,
    OverLimitError,
    ProtocolError,
    Reply,
    Room,
    Round,
    Update,
    Verdict,
    View,
)
from valleyfill_protos.v1 import transformer_pb2 as pb

_Number = TypeVar("_Number", np.int64, np.float64)
_VERDICTS = {verdict.value: verdict for verdict in Verdict}


def encode_view(view: View) -> bytes:
    own = pb.View(
        session=view.session,
        sequence=view.sequence,
        grid=_encode_grid(view.grid),
        now_s=view.now_s,
        heard=view.heard,
        ev_ids=view.ev_ids,
        accepted=view.accepted.tolist(),
        offers=map(encode_offer, view.offers),
        room=_encode_room(view.room) if view.room else None,
    ).SerializeToString()
    # Protobuf merges messages that are joined, so the round is serialised once for all gateways.
    return own + _encode_round(view.round) if view.round else own


def decode_view(view: pb.View) -> View:
    round_ = _decode_round(view.round.SerializeToString()) if view.HasField("round") else None
    accepted = _slots(view.accepted, "accepted")
    _check(len(accepted) == len(view.ev_ids), "accepted and ev_ids differ in length")
    return View(
        view.session,
        view.sequence,
        _decode_grid(view.grid),
        _time(view.now_s) if view.HasField("now_s") else None,
        view.heard,
        round_,
        view.ev_ids[:],
        accepted,
        tuple(map(decode_offer, view.offers)),
        _decode_room(view.room, view.grid.slots) if view.HasField("room") else None,
    )


def encode_reply(reply: Reply) -> pb.Reply:
    message = pb.Reply(session=reply.session, working=reply.working)
    if update := reply.update:
        message.update.sequence = update.sequence
        message.update.vehicles.extend(map(encode_declaration, update.declarations))
        if update.clock:
            message.update.clock.ahead_s, message.update.clock.agreed = update.clock
    if answer := reply.answer:
        message.answer.negotiation, message.answer.round = answer.negotiation, answer.round
        message.answer.starts.extend(answer.starts.tolist())
        message.answer.stay.extend(answer.stay.tolist())
        message.answer.cheapest.extend(answer.cheapest.tolist())
    return message


def decode_reply(reply: pb.Reply) -> Reply:
    return Reply(
        reply.session,
        _decode_update(reply.update) if reply.HasField("update") else None,
        _decode_answer(reply.answer) if reply.HasField("answer") else None,
        reply.working,
    )


def encode_offer(offer: Offer) -> pb.Offer:
    return pb.Offer(
        ev_id=offer.ev_id,
        revision=offer.revision,
        number=offer.number,
        verdict=pb.Verdict.ValueType(offer.verdict),
        start_s=offer.start_s,
        hold_until_s=offer.hold_until_s,
    )


def decode_offer(offer: pb.Offer) -> Offer:
    _check(offer.verdict in _VERDICTS, "an offer has no known verdict")
    return Offer(
        offer.ev_id,
        offer.revision,
        offer.number,
        _VERDICTS[offer.verdict],
        _time(offer.start_s) if offer.HasField("start_s") else None,
        _time(offer.hold_until_s) if offer.HasField("hold_until_s") else None,
    )


def encode_declaration(declared: Declaration) -> pb.Vehicle:
    return pb.Vehicle(
        ev_id=declared.ev_id,
        revision=declared.revision,
        shape_w=declared.shape_w,
        peak_w=declared.peak_w,
        short_wh=declared.short_wh,
        start_s=declared.start_s,
        pinned=declared.pinned,
        urgent_s=declared.urgent_s,
        offer_seen=declared.offer_seen,
        left=declared.left,
    )


def decode_declaration(declared: pb.Vehicle) -> Declaration:
    ev_id, peak_w, short_wh = declared.ev_id, declared.peak_w, declared.short_wh
    _check(0 < len(ev_id.encode()) <= limits.MAX_ID_BYTES, "an id is empty or too long")
    _within(len(sent_w := declared.shape_w), limits.MAX_SLOTS, "slots in a shape")
    _within(peak_w, limits.MAX_POWER_W, "watts for one EV")
    # Most entries of a shape are its peak. Sharing that one object saves most of a shape's memory.
    shape_w = tuple([peak_w if watts == peak_w else watts for watts in sent_w[:]])
    _check(not shape_w or 0 < max(shape_w) <= peak_w, "a shape is zero or above its peak")
    _check(0 <= short_wh < math.inf, "short_wh is negative or not finite")
    return Declaration(
        ev_id,
        declared.revision,
        shape_w,
        peak_w,
        short_wh,
        _time(declared.start_s) if declared.HasField("start_s") else None,
        declared.pinned,
        _time(declared.urgent_s) if declared.HasField("urgent_s") else None,
        declared.offer_seen,
        declared.left,
    )


def _decode_update(update: pb.Update) -> Update:
    # An update may name as many EVs that have left as it names present ones.
    _within(len(update.vehicles), 2 * limits.MAX_EVS_PER_GATEWAY, "EVs in one update")
    sent = update.vehicles[:]
    shape_slots = sum([len(declared.shape_w) for declared in sent])
    _within(shape_slots, limits.MAX_SHAPE_SLOTS_PER_GATEWAY, "shape slots in one update")
    declarations = tuple(map(decode_declaration, sent))
    _check(len({v.ev_id for v in declarations}) == len(declarations), "an update names an EV twice")
    clock = Clock(update.clock.ahead_s, update.clock.agreed) if update.HasField("clock") else None
    _check(not clock or abs(clock.ahead_s) <= limits.MAX_TIME_S, "a clock is out of range")
    return Update(update.sequence, declarations, clock)


def _encode_room(room: Room) -> pb.Room:
    return pb.Room(
        free_w=room.free_w,
        queue_evs=room.queue_evs,
        queue_peak_w=room.queue_peak_w,
        queue_slots=room.queue_slots,
    )


def _decode_room(room: pb.Room, slots: int) -> Room:
    free_w = _per_slot(room.free_w, "free_w", slots)
    return Room(tuple(free_w.tolist()), room.queue_evs, room.queue_peak_w, room.queue_slots)


def _decode_answer(answer: pb.Answer) -> Answer:
    starts = _slots(answer.starts, "starts")
    cheapest = _slots(answer.cheapest or [-1] * len(starts), "cheapest")
    _check(len(starts) == len(answer.stay) == len(cheapest), "an answer's arrays differ in length")
    stay = _array(answer.stay, np.float64)
    _check(_between(stay, 0, 1), "a probability is not between 0 and 1")
    return Answer(answer.negotiation, answer.round, starts, stay, cheapest)


@lru_cache(maxsize=1)
def _encode_round(round_: Round) -> bytes:
    message = pb.Round(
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
    )
    return pb.View(round=message).SerializeToString()


@lru_cache(maxsize=1)
def _decode_round(data: bytes) -> Round:
    """Once for all the gateways of a process."""
    round_ = pb.Round.FromString(data)
    grid = _decode_grid(round_.grid)
    _check(round_.crowd >= 1, "the crowd is empty")

    per_slot = partial(_per_slot, slots=grid[2])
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
    )


def _per_slot(values: Sequence[float], name: str, slots: int) -> Floats:
    _check(len(values) == slots, f"{name} does not have one entry for each slot")
    array = np.array(values)
    _check(np.abs(array).max() <= limits.MAX_SIGNAL, f"{name} is not finite")
    array.flags.writeable = False
    return array


def _encode_grid(grid: GridFields) -> pb.Grid:
    return pb.Grid(origin_s=grid[0], slot_s=grid[1], slots=grid[2])


def _decode_grid(grid: pb.Grid) -> GridFields:
    origin_s, slot_s, slots = grid.origin_s, grid.slot_s, grid.slots
    _check(0 < slot_s <= limits.MAX_SLOT_S and 0 < slots <= limits.MAX_SLOTS, "a grid is unusable")
    _time(origin_s)
    return origin_s, slot_s, slots


def _slots(values: Sequence[int], name: str) -> Ints:
    _within(len(values), limits.MAX_EVS_PER_GATEWAY, f"entries in {name}")
    slots = _array(values, np.int64)
    if not _between(slots, -2, limits.MAX_SLOTS - 1):
        raise ProtocolError(f"{name} holds a slot that is off the grid")
    return slots


def _array(values: Sequence[float], kind: type[_Number]) -> NDArray[_Number]:
    """Protobuf's own conversion is ten times as fast on many values, and slower on a few."""
    return np.array(values if len(values) > 50 else values[:], kind)


def _between(values: Ints | Floats, least: int, most: int) -> bool:
    if not len(values):
        return True
    return bool(least <= values[values.argmin()] and values[values.argmax()] <= most)


def _time(time_s: float) -> float:
    _check(0 <= time_s <= limits.MAX_TIME_S, "a time is not finite or out of range")
    return time_s


def _check(condition: object, fault: str) -> None:
    if not condition:
        raise ProtocolError(fault)


def _within(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise OverLimitError(f"{count:,} {what}; the limit is {limit:,}")
