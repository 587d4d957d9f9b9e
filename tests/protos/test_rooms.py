"""Places and rooms on the wire: what goes in comes out, and nonsense is refused."""

import math

import numpy as np
import pytest

from valleyfill_core.wiring import PHASES
from valleyfill_protos import wire
from valleyfill_protos.messages import WAYS, Declaration, Limit, Places, ProtocolError, Room
from valleyfill_protos.rooms import decode_places, decode_room, encode_places, encode_room
from valleyfill_protos.v1 import transformer_pb2 as pb

ROOM = Room(
    (Limit((5, -7, 10**15)), Limit((0, 1, 2), (0.0, 0.5, *[3.25] * (WAYS - 2)))),
    *(2, 7000, 4),
    (("", (0,)), ("hall é", (0, 1))),
    (("h-*", "hall é", "L2"), ("*", "\0", "")),
)
ROWS = np.arange(6.0).reshape(2, 3)
PLACES = Places(np.array([1, 0, 1]), ROWS, 2 * ROWS, 3 * ROWS)


def test_a_room_comes_out_as_it_went_in():
    assert decode_room(encode_room(ROOM), 3) == ROOM and len(PHASES) == WAYS


@pytest.mark.parametrize("places", [PLACES, PLACES._replace(surcharge_w=None, cut=None)])
def test_places_come_out_as_they_went_in(places):
    np.testing.assert_equal(decode_places(encode_places(places), 3, 3), places)


@pytest.mark.parametrize(
    "damage",
    [
        lambda room: room.ClearField("limits"),
        lambda room: room.limits[1].free_w.pop(),
        lambda room: [limit.free_w.append(1) for limit in room.limits],
        lambda room: room.limits[0].weights.pop(),
        *(lambda r, w=w: r.limits[0].weights.__setitem__(3, w) for w in (-1, math.nan, math.inf)),
        lambda room: room.circuits[0].limits.append(2),
    ],
)
def test_a_room_that_makes_no_sense_is_refused(damage):
    damage(sent := encode_room(ROOM))
    with pytest.raises(ProtocolError, match="unusable"):
        decode_room(sent, 3)


@pytest.mark.parametrize(
    "damage",
    [
        lambda places: places.of.pop(),
        lambda places: places.of.__setitem__(0, 2),
        lambda places: places.ClearField("headroom_w"),
        lambda places: places.headroom_w.append(1),
        lambda places: places.headroom_w.__setitem__(0, math.nan),
        lambda places: places.surcharge_w.pop(),
        lambda places: places.cut.__setitem__(0, math.inf),
    ],
)
def test_places_that_make_no_sense_are_refused(damage):
    damage(sent := encode_places(PLACES))
    with pytest.raises(ProtocolError):
        decode_places(sent, 3, 3)


def test_an_ev_names_its_place_in_up_to_128_bytes():
    declared = Declaration("a", 7, (900,), 7000, circuit="é" * 64, phases="whatever")
    assert wire.decode_declaration(wire.encode_declaration(declared, pb.Vehicle())) == declared
    with pytest.raises(ProtocolError, match="too long"):
        wire.decode_declaration(
            wire.encode_declaration(declared._replace(circuit="é" * 65), pb.Vehicle())
        )
