"""A live transformer changes profiles that run. The limit leaves 10 kW all evening."""

import itertools
from contextlib import closing
from random import Random

import numpy as np
import pytest

from tests.street import at, request, transformer, valley
from valleyfill.offline.virtual import Street
from valleyfill_client import Origin, Request, Status
from valleyfill_client.machine.machine import GatewayMachine
from valleyfill_core.series import Daily
from valleyfill_protos.messages import (
    Answer,
    Charge,
    Declaration,
    Profiles,
    ProtocolError,
    Reply,
    Terms,
    Update,
)
from valleyfill_server.machine.commit import Choice, Commit
from valleyfill_server.machine.layers import Source
from valleyfill_server.store import Store

NOW_S = at(18).timestamp()
_sequence = itertools.count(1)


def declare(server, session, ev_id, shape_w=(), lacking_wh=0.0, **more):
    terms = Terms(1000, 1.0, sum(shape_w) / 4 + lacking_wh, lacking_wh, 1.0)
    start_s = NOW_S if shape_w else None
    declared = Declaration(ev_id, 1, shape_w, 10_000, 0, start_s, throttle=terms, **more)
    server.receive(session, Reply(session.name, Update(next(_sequence), (declared,))), NOW_S)


def acknowledge(server, session, ev_id):
    offer = session.offers[ev_id]
    declare(server, session, ev_id, offer.shape_w, offer_seen=offer.number)
    return offer.shape_w


def commit(server, **shapes_w):
    evs = server.roster.evs
    choices = [Choice(evs[k], evs[k].declared, Charge(NOW_S, w)) for k, w in shapes_w.items()]
    return Commit(choices, server.roster, server.settings)


def headroom_w(server):
    return server.ledger.headroom_w()[:2].ravel().tolist()


def test_two_evs_that_each_need_the_others_room_are_lowered_first():
    server = transformer(NOW_S, valley(30))
    session = server.open("gateway")
    declare(server, session, "a", (8000, 2000))
    declare(server, session, "b", (2000, 8000))
    swap = commit(server, a=(2000, 8000), b=(8000, 2000))

    assert not swap.advance(server.ledger, NOW_S)
    assert headroom_w(server) == [0, 0]
    assert [acknowledge(server, session, ev_id) for ev_id in "ab"] == [(2000, 2000)] * 2

    assert swap.advance(server.ledger, NOW_S)
    assert [acknowledge(server, session, ev_id) for ev_id in "ab"] == [(2000, 8000), (8000, 2000)]
    assert headroom_w(server) == [0, 0]


@pytest.mark.parametrize("restarts", [False, True])
def test_a_lowered_ev_keeps_its_room_until_it_acknowledges(restarts, tmp_path):
    server = transformer(NOW_S, valley(30))
    declare(server, server.open("lost"), "a", (10_000, 10_000))
    declare(server, other := server.open("other"), "b", lacking_wh=3000)
    shares = commit(server, a=(4000, 4000), b=(6000, 6000))
    assert not shares.advance(server.ledger, NOW_S)
    assert shares.advance(server.ledger, shares.deadline_s)
    assert other.offers["b"].start_s is None
    offer = server.roster.evs["a"].offer
    assert offer.shape_w == (4000, 4000)

    if restarts:
        with closing(Store(tmp_path / "state", "test")) as store:
            store.save(server.unsaved())
        with closing(Store(tmp_path / "state", "test")) as store:
            server = transformer(NOW_S, valley(30), store.load())
    assert headroom_w(server) == [0, 0]

    # Its gateway is back, and has not heard of the offer.
    declare(server, back := server.open("back"), "a", (10_000, 10_000))
    assert (server.view(back, NOW_S).offers, headroom_w(server)) == ((offer,) * restarts, [0, 0])
    server.saved()
    assert server.view(back, NOW_S).offers == (offer,)
    acknowledge(server, back, "a")
    assert headroom_w(server) == [6000, 6000]


def test_a_car_that_allows_no_pause_is_stopped_by_a_lowered_limit_and_then_resumes():
    street = Street(transformer(NOW_S, valley(30)), NOW_S, Random(0))
    street.plug_in(request(deadline=23, min_power_kw=1.38))

    def limit(hour, limit_kw):
        street.run_until(at(hour).timestamp())
        street.transformer.set_given("limit", Daily.constant(limit_kw), Source(), street.now_s)
        street.run_until(street.now_s + 1)
        return street.plan("a")

    stopped = limit(19.1, 21)
    assert (stopped.status, stopped.profile[-1]) == (Status.CURTAILED, (at(19.1), 0))
    resumed = limit(20.1, 30)
    assert (resumed.status, resumed.energy_kwh) == (Status.SCHEDULED, 14)
    assert [time for time, kw in resumed.profile if not kw] == [at(19.1), resumed.end]


@pytest.mark.parametrize(
    ("start", "profile_w", "cheapest_w", "fault"),
    [
        (0, [10_001], None, "above what its EV can draw"),
        (-1, [5000], None, "above what its EV can draw"),
        (191, [5000, 5000], None, "outside the horizon"),
        (0, [5000] * 193, None, "outside the horizon"),
        (0, [5000], np.zeros(3), "one entry for each slot"),
    ],
)
def test_a_profile_that_its_ev_cannot_have_is_refused(start, profile_w, cheapest_w, fault):
    server = transformer(NOW_S, valley(30))
    declare(server, session := server.open("gateway"), "a", lacking_wh=3000)
    server.advance(NOW_S)
    round_ = server.view(session, NOW_S).round

    def answer(start, profile_w, cheapest_w=None):
        arrays = np.array([start]), np.zeros(1), np.array([-1])
        profiles = Profiles(np.array([len(profile_w)]), np.array(profile_w, dtype=float))
        own = Answer(round_.negotiation, round_.number, *arrays, profiles, np.zeros(1), cheapest_w)
        return server.receive(session, Reply(session.name, answer=own), NOW_S)

    with pytest.raises(ProtocolError, match=fault):
        answer(start, profile_w, cheapest_w)
    assert answer(0, [6000, 6000]), "the refused answer has left a trace"


@pytest.mark.parametrize(("start", "profile_w"), [(0, [11_000]), (191, [5000, 5000])])
def test_an_ev_that_changes_during_a_round_costs_its_gateway_no_answer(start, profile_w):
    server = transformer(NOW_S, valley(30))
    session = server.open("gateway")
    for ev_id in "ab":
        declare(server, session, ev_id, lacking_wh=3000)
    server.advance(NOW_S)
    round_ = server.view(session, NOW_S).round
    declare(server, session, "a", lacking_wh=4000)

    arrays = np.array([start, 0]), np.zeros(2), np.array([-1, -1])
    profiles = Profiles(np.array([len(profile_w), 2]), np.array([*profile_w, 6000.0, 6000.0]))
    answer = Answer(round_.negotiation, round_.number, *arrays, profiles, np.zeros(2))
    assert server.receive(session, Reply(session.name, answer=answer), NOW_S)
    server.advance(NOW_S)
    view = server.view(session, NOW_S)
    assert (view.accepted.tolist(), view.profiles.flat_w.tolist()) == ([-1, 0], [6000, 6000])


@pytest.mark.parametrize("early_s", [600, 200, 60, 4])
def test_with_no_limit_a_car_that_may_pause_gives_up_no_energy_for_the_valley(early_s):
    now_s = at(19).timestamp() - early_s
    street = Street(transformer(now_s), now_s, Random(0))
    terms = {"min_power_kw": 1.38, "power_step_kw": 0.23, "first_kwh": 5, "max_pauses": 3}
    street.plug_in(Request("a", at(18), at(28.5), 24, 7.36, **terms))
    street.run_until(now_s + 1)
    assert (street.plan("a").status, street.plan("a").energy_kwh) == (Status.SCHEDULED, 24)


def test_a_car_that_never_finds_room_stays_unplaced_after_its_stay():
    street = Street(transformer(NOW_S, valley(21)), NOW_S, Random(0))
    street.plug_in(request(deadline=18.5, min_power_kw=1.38))
    street.run_until(at(20).timestamp())
    plan = street.plan("a")
    assert (plan.status, plan.origin, plan.hold_until) == (
        Status.UNPLACED,
        Origin.TRANSFORMER,
        None,
    )


def test_a_stay_to_come_can_be_moved_to_end_before_it_was_to_begin():
    gateway = GatewayMachine(Random(0), NOW_S)
    gateway.plug_in(request(plug_in=22, min_power_kw=1.38), NOW_S)
    gateway.update(sooner := request(deadline=21, min_power_kw=1.38), NOW_S)
    assert gateway.evs["a"].request == sooner
