"""The codec of what a gateway is told of the limits: in a round, and for when it is alone."""

import numpy as np

from valleyfill_protos import checks
from valleyfill_protos.checks import check
from valleyfill_protos.messages import Floats, Limit, Places, Room
from valleyfill_protos.v1 import transformer_pb2 as pb


def encode_places(places: Places) -> pb.Places:
    headroom_w, surcharge_w, cut = (None if a is None else a.ravel().tolist() for a in places[1:])
    return pb.Places(of=places.of.tolist(), headroom_w=headroom_w, surcharge_w=surcharge_w, cut=cut)


def decode_places(places: pb.Places, evs: int, slots: int) -> Places:
    of, count = checks.array(places.of, np.int64), len(places.headroom_w) // slots
    check(len(of) == evs and count and checks.between(of, 0, count - 1), "an EV has no place")

    def rows(name: str) -> Floats:
        return checks.per_slot(getattr(places, name), name, count * slots).reshape(count, slots)

    surcharge_w = rows("surcharge_w") if places.surcharge_w else None
    return Places(of, rows("headroom_w"), surcharge_w, rows("cut") if places.cut else None)


def encode_room(room: Room) -> pb.Room:
    return pb.Room(
        limits=(pb.Limit(free_w=free_w, weights=weights) for free_w, weights in room.limits),
        queue_evs=room.queue_evs,
        queue_peak_w=room.queue_peak_w,
        queue_slots=room.queue_slots,
        circuits=(pb.Circuit(name=name, limits=rows) for name, rows in room.circuits),
        wiring=(
            pb.Rule(ev_ids=ids, circuit=name, phases=lines) for ids, name, lines in room.wiring
        ),
    )


def decode_room(sent: pb.Room, slots: int) -> Room:
    room = Room(
        tuple(Limit(tuple(each.free_w[:]), tuple(each.weights)) for each in sent.limits),
        sent.queue_evs,
        sent.queue_peak_w,
        sent.queue_slots,
        tuple((each.name, tuple(each.limits)) for each in sent.circuits),
        tuple((rule.ev_ids, rule.circuit, rule.phases) for rule in sent.wiring),
    )
    check(room.is_sound() and len(room.limits[0].free_w) == slots, "a room is unusable")
    return room
