"""Profiles and throttled EVs on the wire: what goes in comes out, and nonsense is refused."""

import math
from random import Random

import numpy as np
import pytest

from valleyfill_protos import limits, wire
from valleyfill_protos.messages import (
    Declaration,
    Offer,
    Profiles,
    ProtocolError,
    Terms,
    Verdict,
    View,
)
from valleyfill_protos.profiles import decode_profiles, encode_profiles
from valleyfill_protos.v1 import transformer_pb2 as pb

TERMS = Terms(1380, 230.0, 9000.0, -12.5, 2.0)
DECLARED = Declaration("a", 7, (1380, 0, 900), 7000, start_s=900.0, throttle=TERMS)


def profiles_of(rows):
    flat_w = np.array([watts for row in rows for watts in row], dtype=float)
    return Profiles(np.array([len(row) for row in rows], dtype=np.int64), flat_w)


def test_a_period_never_runs_from_one_ev_into_the_next():
    sent = encode_profiles(profiles_of([[], [5, 5, 0, 7], [7, 7], [], [0]]))
    assert sent == pb.Profiles(
        periods=[0, 3, 1, 0, 1], slots=[2, 1, 1, 2, 1], power_w=[5, 0, 7, 7, 0]
    )


def test_any_profiles_come_back_as_they_were():
    random, powers_w = Random(0), [0, 1, 1380, limits.MAX_POWER_W]
    for _ in range(200):
        lengths = random.choices([0, 0, 1, 2, 70], k=random.randrange(6))
        given = profiles_of([random.choices(powers_w, k=length) for length in lengths])
        data = encode_profiles(given).SerializeToString()
        taken = decode_profiles(pb.Profiles.FromString(data), len(lengths))
        assert (taken.lengths.tolist(), taken.flat_w.tolist()) == (lengths, given.flat_w.tolist())


def test_a_view_carries_its_profiles_and_offers():
    offer = Offer("a", 7, 3, Verdict.GRANTED, 900.0, None, (1380, 0, 900), forced=True)
    rest = ["a", "b"], np.array([2, -1]), (offer,), None, profiles_of([[5, 6], []])
    data = wire.encode_view(View("s", 1, (0, 900, 8), None, 0, None, *rest))
    view = wire.decode_view(pb.View.FromString(data))
    assert (view.offers, view.throttles) == ((offer,), True)
    assert [part.tolist() for part in view.profiles] == [[2, 0], [5, 6]]


def test_a_transformer_of_the_first_release_is_seen_not_to_throttle():
    view = wire.decode_view(pb.View(grid=pb.Grid(slot_s=900, slots=8)))
    assert (view.throttles, view.profiles) == (False, None)


def test_a_declaration_comes_back_as_it_was():
    assert wire.decode_declaration(wire.encode_declaration(DECLARED, pb.Vehicle())) == DECLARED


@pytest.mark.parametrize(
    ("fields", "fault"),
    [
        ({"least_w": 0}, "least_w"),
        ({"least_w": 7001}, "least_w"),
        ({"step_w": 0.5}, "step_w"),
        ({"wanted_wh": -1}, "wanted_wh"),
        ({"lacking_wh": -math.inf}, "lacking_wh"),
        ({"priority": 0}, "priority"),
        *(({name: math.nan}, name) for name in Terms._fields[1:]),
        ({"shape_w": (7001,)}, "above its peak"),
        ({"shape_w": (0, 0)}, "is zero"),
        ({"shape_w": ()}, "go together"),
        ({"start_s": None}, "go together"),
        ({"urgent_s": 0.0}, "never urgent"),
    ],
)
def test_a_senseless_declaration_is_refused(fields, fault):
    if fields.keys() <= set(Terms._fields):
        fields = {"throttle": TERMS._replace(**fields)}
    with pytest.raises(ProtocolError, match=fault):
        wire.decode_declaration(wire.encode_declaration(DECLARED._replace(**fields), pb.Vehicle()))


@pytest.mark.parametrize(
    ("periods", "slots", "power_w", "gains", "fault"),
    [
        ([1, 1], [1, 1], [5, 5], [0], "one entry for each EV"),
        ([2], [1], [5], [0], "differ in length"),
        ([1], [1], [5, 5], [0], "differ in length"),
        ([1], [0], [5], [0], "empty or too long"),
        ([1], [2**32 - 1], [5], [0], "empty or too long"),
        ([201], [limits.MAX_SLOTS] * 201, [5] * 201, [0], "slots in profiles"),
        ([1], [1], [limits.MAX_POWER_W + 1], [0], "too high"),
        ([1], [1], [5], [], "differ in length"),
        ([1], [1], [5], [math.nan], "gains is not finite"),
        ([1], [1], [5], [-math.inf], "gains is not finite"),
    ],
)
def test_a_senseless_answer_is_refused(periods, slots, power_w, gains, fault):
    profiles = pb.Profiles(periods=periods, slots=slots, power_w=power_w)
    answer = pb.Answer(starts=[0], stay=[0], profiles=profiles, gains=gains)
    with pytest.raises(ProtocolError, match=fault):
        wire.decode_reply(pb.Reply(answer=answer))
