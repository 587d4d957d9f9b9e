"""The barrier and the roster, with gateways that misbehave. Each message is carried by hand."""

from dataclasses import replace
from random import Random

import numpy as np
import pytest

from tests.street import at, request, transformer
from valleyfill_client import Status, SupersededError
from valleyfill_client.machine.machine import GatewayMachine
from valleyfill_protos import wire
from valleyfill_protos.messages import Answer, Charge, Declaration, Reply, Update, Verdict
from valleyfill_server.machine.barrier import MOST_MISSES, SECOND_CHANCES


class Table:
    def __init__(self, live=False, **settings):
        self.now_s = at(18).timestamp()
        self.server = transformer(self.now_s, live=live, **settings)
        self.gateways, self.sent = {}, []

    def join(self, *requests, **more):
        session = self.server.open(f"session {len(self.gateways)}")
        gateway = self.gateways[session] = GatewayMachine(
            Random(len(self.gateways)), self.now_s, **more
        )
        for asked in requests:
            gateway.plug_in(asked, self.now_s)
        return session

    def run(self, meddle=lambda session, reply: [reply], seconds=50):
        server, end_s = self.server, self.now_s + seconds
        while not server.finished and self.now_s < end_s:
            server.advance(self.now_s)
            server.saved()
            stale = server.take_stale()
            for session in stale:
                gateway = self.gateways[session]
                gateway.receive(server.view(session, self.now_s), self.now_s)
                gateway.work(self.now_s)
                if reply := gateway.take_reply(self.now_s):
                    self.sent.append(reply)
                    for carried in meddle(session, reply):
                        server.receive(session, carried, self.now_s)
            if not stale:
                self.now_s = min(server.due_s, end_s)

    def starts(self):
        return {ev_id: ev.start_s for ev_id, ev in self.server.roster.evs.items()}

    def timeouts(self):
        return sum(record.timeouts for record in self.server.outcome.rounds)


def crowded(**settings):
    table = Table(expect=31, **settings)
    table.join(*(request(f"ev{n}", energy_kwh=5 + n) for n in range(30)))
    return table, table.join(request("odd"))


def test_a_silent_gateway_costs_a_few_timeouts_and_its_ev_is_dropped():
    table, odd = crowded(method="dsc")
    table.run(lambda session, reply: [] if session is odd and reply.answer else [reply])
    assert (len(table.server.outcome.rounds), table.timeouts()) == (20, MOST_MISSES)
    assert table.server.roster.evs["odd"].refusal == Verdict.DROPPED
    assert table.gateways[odd].plan("odd").status == Status.DROPPED


def test_an_ev_that_falls_silent_keeps_its_last_accepted_start():
    table, odd = crowded(method="dsc")
    table.run(
        lambda s, reply: [] if s is odd and reply.answer and reply.answer.round > 1 else [reply]
    )
    first = next(r.answer for r in table.sent if r.session == odd.name and r.answer)
    assert table.starts()["odd"] == at(12 + first.starts[0] / 4).timestamp()
    assert (table.server.outcome.equilibrium, table.server.outcome.unprobed) == (False, 0)


def test_a_gateway_that_is_always_late_costs_a_few_timeouts():
    table, odd = crowded(method="dsc")

    def late(session, reply):
        if session is odd and reply.answer:
            return [replace(reply, answer=replace(reply.answer, round=reply.answer.round - 1))]
        return [reply]

    table.run(late)
    assert table.timeouts() == MOST_MISSES + SECOND_CHANCES


def test_a_gateway_rejoins_when_it_answers_again():
    table, odd = crowded()
    table.run(
        lambda s, reply: [] if s is odd and reply.answer and reply.answer.round < 5 else [reply]
    )
    assert table.server.outcome.equilibrium
    assert table.gateways[odd].plan("odd").status == Status.SCHEDULED


def test_round_the_clock_nobody_waits_for_a_connection_that_has_closed():
    table = Table(live=True)
    gone, staying = table.join(request("gone")), table.join(request("staying"))

    def hang_up(session, reply):
        if session is gone and reply.answer:
            table.server.close(gone)
        return [reply]

    table.run(hang_up, seconds=1)
    assert table.gateways[staying].plan("staying").start == at(26)
    assert table.timeouts() == 0


def test_a_gateway_that_reconnects_answers_the_open_round():
    clean, _ = crowded()
    clean.run()
    table, odd = crowded()

    def reconnect(session, reply):
        if session is odd and reply.answer and reply.answer.round == 2:
            table.server.close(odd)
            table.gateways[odd].lose_link(table.now_s)
            table.gateways[table.server.open("again")] = table.gateways[odd]
        return [reply]

    table.run(reconnect)
    assert not odd.is_open
    assert (table.timeouts(), table.starts()) == (0, clean.starts())


def test_a_session_with_only_some_evs_of_a_closed_one_is_not_shown_the_others():
    table = Table(expect=2)
    old = table.join(request("a"), request("b"))
    table.run(lambda _, reply: [] if reply.answer else [reply], seconds=1)
    table.server.close(old)
    new = table.join(request("a"))
    table.run(seconds=1)
    assert list(new.evs) == ["a"]
    assert table.server.view(new, table.now_s).ev_ids == []


def test_an_ev_whose_charge_outlasts_the_horizon_may_abstain():
    table = Table(expect=1)
    server, session = table.server, table.server.open("raw")
    declared = Declaration("long", 1, (7000,) * (server.outlook.grid.slots + 5), 7000)
    server.receive(session, Reply("raw", Update(1, (declared,))), table.now_s)
    server.advance(table.now_s)
    round_, none = server.agenda.negotiation.round, np.array([-1])
    answer = Answer(round_.negotiation, round_.number, none, np.zeros(1), none)
    assert server.receive(session, Reply("raw", answer=answer), table.now_s)


def test_repeated_and_stale_reports_change_nothing():
    clean, _ = crowded()
    clean.run()
    table, _ = crowded()
    table.run(lambda session, reply: [r for r in table.sent if r.session == session.name][::-1] * 2)
    assert table.starts() == clean.starts()


def test_an_ev_that_declines_probes_is_given_load_in_the_bound():
    table = Table(expect=2)
    table.join(request("a"))
    table.join(request("b"), probes=False)
    table.run()
    assert table.server.outcome.unprobed == 1


def test_the_newer_of_two_sessions_gets_a_shared_id():
    table = Table(live=True)
    older = table.join(request())
    table.run(seconds=1)
    table.gateways[older].take_changed()
    newer = table.join(request())
    table.run(seconds=1)
    assert isinstance(table.gateways[older].take_changed()["a"], SupersededError)
    assert table.gateways[newer].plan("a").start == at(26)
    assert (table.starts(), older.offers) == ({"a": at(26).timestamp()}, {})


def test_a_gateway_that_lost_its_memory_gets_the_same_start_back():
    table = Table(live=True)
    old = table.join(request(energy_kwh=1.75))  # Eight slots of the valley suit it equally.
    table.run(seconds=1)
    table.server.roster.offer(
        table.server.roster.evs["a"], Verdict.GRANTED, Charge(at(27).timestamp(), (7000,))
    )
    table.run(seconds=1)
    table.server.close(old)
    new = table.join(request(energy_kwh=1.75))
    table.run(seconds=1)
    assert table.gateways[new].plan("a").start == at(27)
    assert len(table.starts()) == 1


def test_a_latecomer_to_a_fixed_horizon_still_gets_a_start():
    table = Table(expect=1)
    table.join(request("a"))
    table.run(lambda _, reply: [reply] * (not reply.answer or reply.answer.round > 1), seconds=1)
    table.join(request("b"))
    table.run()
    assert table.server.finished
    assert None not in (table.starts()["a"], table.starts()["b"])


@pytest.mark.parametrize("live", [False, True])
def test_what_an_ev_says_of_itself_does_not_depend_on_its_stay(live):
    def first_words(plug_in, deadline):
        table = Table(live, expect=1)
        table.join(request(plug_in=plug_in, deadline=deadline))
        table.run(seconds=1)
        return wire.encode_reply(table.sent[0]).SerializeToString()

    assert first_words(18, 31) == first_words(21.3, 34.9)
