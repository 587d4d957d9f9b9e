"""Both state machines on a virtual clock, under a seeded storm of faults.

Messages go through the real codec, and are dropped, delayed, repeated and reordered. Links break,
and each end finds out in its own time. Either side crashes, the server between any two steps of a
turn. Its store is real SQLite, and is sometimes full. Drivers come, go and change their minds.
Then the storm ends, and the two sides must agree. `rules` says what is checked.
"""

import copy
import heapq
import itertools
import math
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from random import Random

import numpy as np

from tests.simulation import rules
from tests.street import MIDNIGHT_S
from valleyfill_client.machine.machine import GatewayMachine
from valleyfill_core import Request
from valleyfill_core.grid import Grid
from valleyfill_core.series import Daily, Series
from valleyfill_protos import wire
from valleyfill_protos.v1 import transformer_pb2 as pb
from valleyfill_server.machine.forecast import Forecast
from valleyfill_server.machine.settings import Settings
from valleyfill_server.machine.transformer import Transformer
from valleyfill_server.store import Store

SLOT_S = 300
GRID = Grid(MIDNIGHT_S - 3 * SLOT_S, SLOT_S, 24)
CALM_S = 150


@dataclass(eq=False)
class Box:
    """A gateway's hardware: what outlasts its process."""

    skew_s: float
    keeps_state: bool
    requests: dict = field(default_factory=dict)
    disk: tuple = ((), (), None)
    machine: GatewayMachine | None = None
    link: "Link | None" = None


@dataclass(eq=False)
class Link:
    box: Box
    server: Transformer
    session: object
    up: bool = True


class World:
    def __init__(self, seed):
        self.random = random = Random(seed)
        self.now_s = float(GRID.origin_s + random.randrange(SLOT_S))
        self.live = random.random() < 0.75
        self.storm_end_s = self.now_s + (900 if self.live else 20)
        self.loss = random.choice([0, 0.05, 0.2, 0.4])
        self.base_kw = np.array([random.uniform(2, 10) for _ in range(60)])
        self.limit_kw = random.choice([None, 18, 22, 30])
        self.limit_fell = self.disk_full = False
        edges_s = GRID.origin_s + SLOT_S * np.arange(61.0)
        self.forecast = Forecast({"base": Series(edges_s, self.base_kw)} | self._limit())
        evs = random.randint(3, 8)
        self.settings = Settings(
            method=random.choice(["guarded"] * 4 + ["dsc"]),
            rounds=8,
            seed=seed,
            live=self.live,
            expect=evs,
            round_timeout_s=2,
            lead_s=60,
            acknowledge_timeout_s=90,
        )
        self.store = Store(":memory:", "simulation")
        self.server, self.links, self.starts = None, {}, 0
        self.grants_checked = 0
        self._events, self._order = [], itertools.count()
        skews_s = [0, 0, 0, 3600, -500] if self.live else [0]
        self.boxes = [Box(random.choice(skews_s), random.random() < 0.7) for _ in range(3)]

        self.start_server()
        for box in self.boxes:
            self.start_gateway(box)
        for number in range(evs):
            self.during_storm(self.arrive, random.choice(self.boxes), f"ev{number}")
        faults = [self.break_link, self.crash_gateway, self.doom_server, self.fill_disk]
        whims = [self.leave, self.change_request, self.charge_now, self.change_limit, self.pin]
        whims += [self.read_meters] * 2
        for _ in range(random.randint(2, 10)):
            self.during_storm(random.choice(faults + whims * self.live), random.choice(self.boxes))
        self._doomed = False

    def run(self):
        end_s = self.storm_end_s + CALM_S
        while self.now_s < end_s or self.is_busy():
            assert self.now_s < end_s + 600, "the two sides never came to rest"
            machines = [(box.machine.due_s - box.skew_s, box) for box in self.boxes if box.machine]
            next_s = min(
                self._events[0][0] if self._events else math.inf,
                self.server.due_s if self.server else math.inf,
                *(due_s for due_s, _ in machines),
                self.now_s + 30,
            )
            self.now_s = max(next_s, self.now_s + 1e-4)
            if self._events and self._events[0][0] <= self.now_s:
                _, _, action, arguments = heapq.heappop(self._events)
                action(*arguments)
            for box in self.boxes:
                self.turn_gateway(box)
            self.turn_server()
            rules.always(self)
        rules.at_rest(self)
        self.store.close()

    @property
    def stormy(self):
        return self.now_s < self.storm_end_s

    def is_busy(self):
        server = self.server
        return bool(
            self._events
            or server.negotiation
            or server.commit
            or (self.live and server._plan_s < math.inf)
        )

    def later(self, delay_s, action, *arguments):
        heapq.heappush(self._events, (self.now_s + delay_s, next(self._order), action, arguments))

    def during_storm(self, action, *arguments):
        self.later(self.random.uniform(0, self.storm_end_s - self.now_s), action, *arguments)

    # The network.

    def send(self, deliver, link, data):
        random = self.random
        if not self.stormy:
            self.later(0.01, deliver, link, data)
        elif random.random() >= self.loss:
            for _ in range(random.choice([1, 1, 1, 2])):
                self.later(
                    random.expovariate(random.choice([50, 50, 50, 0.5])), deliver, link, data
                )

    def connect(self, box, machine):
        if box.machine is not machine or (self.server and self.server.finished):
            return
        if self.server is None:
            self.later(2, self.connect, box, machine)
            return
        if previous := self.server.roster.sessions.get(machine.session):
            self.server.close(previous)
        session = self.server.open(f"session {next(self._order)}")
        box.link = self.links[session] = Link(box, self.server, session)
        # A stream's first message cannot be lost unless the stream is.
        self.deliver_view(box.link, wire.encode_view(self.server.view(session, self.now_s)))

    def deliver_view(self, link, data):
        box = link.box
        if box.link is link:
            box.machine.receive(wire.decode_view(pb.View.FromString(data)), self.now_s + box.skew_s)

    def deliver_reply(self, link, message):
        if link.server is self.server:
            self.server.receive(link.session, wire.decode_reply(message), self.now_s)

    def break_link(self, box):
        if (link := box.link) and link.up:
            link.up = False
            self.later(self.random.uniform(0, 40), link.server.close, link.session)
            self.later(self.random.uniform(0, 40), self.notice_loss, link)

    def notice_loss(self, link):
        if (box := link.box).link is link:
            box.link = None
            box.machine.lose_link(self.now_s + box.skew_s)
            outage_s = self.random.choice([1, 1, 200 if self.live and self.stormy else 1])
            self.later(outage_s, self.connect, box, box.machine)

    # The server.

    def start_server(self):
        state = self.store.load()
        self.server = Transformer(self.settings, GRID, self.forecast, self.now_s, state=state)
        self.starts += 1

    def doom_server(self, _):
        self._doomed = True

    def survives(self):
        if not (self._doomed and self.stormy and self.random.random() < 0.1):
            return True
        self.server, self._doomed = None, False
        for box in self.boxes:
            self.break_link(box)
        self.later(self.random.uniform(0, 90 if self.live else 10), self.start_server)
        return False

    def fill_disk(self, _):
        if self.live:
            self.disk_full = True
            self.later(self.random.uniform(0, 60), setattr, self, "disk_full", False)

    def turn_server(self):
        if (server := self.server) is None:
            return
        before = {ev_id: ev.offer for ev_id, ev in server.roster.evs.items()}
        server.advance(self.now_s)
        self.grants_checked += rules.grants_keep_the_limit(self, before)
        if change := server.unsaved():
            if not self.survives():
                return
            if not self.disk_full:
                self.store.save(change)
            if not self.survives():
                return
        if not (change and self.disk_full):
            server.saved()
        for session in server.take_stale():
            view = server.view(session, self.now_s)
            rules.offers_are_stored(self, view)
            if self.links[session].up:
                self.send(self.deliver_view, self.links[session], wire.encode_view(view))

    def _limit(self):
        return {} if self.limit_kw is None else {"limit": Daily.constant(self.limit_kw)}

    def change_limit(self, _):
        if self.server and self.limit_kw:
            step_kw = self.random.choice([-7, 7])
            self.limit_kw, self.limit_fell = (
                max(1, self.limit_kw + step_kw),
                self.limit_fell or step_kw < 0,
            )
            self.server.set_forecast(self._limit(), self.now_s)
            self.forecast = self.server.forecast

    # The gateways.

    def start_gateway(self, box):
        now_s, random = self.now_s + box.skew_s, Random(self.random.random())
        box.machine = GatewayMachine(random, now_s, *copy.deepcopy(box.disk))
        for ev_id in set(box.machine.evs) - set(box.requests):
            box.machine.unplug(ev_id)
        for request in box.requests.values():
            box.machine.plug_in(request, now_s)
        self.later(self.random.random(), self.connect, box, box.machine)

    def crash_gateway(self, box):
        if box.machine:
            self.break_link(box)
            box.machine = box.link = None
            self.later(self.random.uniform(0, 60 if self.live else 10), self.start_gateway, box)

    def turn_gateway(self, box):
        if (machine := box.machine) is None:
            return
        machine.advance(self.now_s + box.skew_s)
        if changed := machine.take_changed():
            assert not any(changed.values()), changed
            rules.plans_are_feasible(self, box, changed)
            if box.keeps_state:
                evs = [copy.copy(ev) for ev in machine.evs.values()]
                box.disk = evs, sorted(machine.left), machine.setting
        if (reply := machine.take_reply(self.now_s + box.skew_s)) and box.link.up:
            self.send(self.deliver_reply, box.link, wire.encode_reply(reply))

    # The drivers.

    def _request(self, box, ev_id):
        random, power_kw = self.random, self.random.choice([3.7, 7.4, 11])
        now_s = self.now_s + box.skew_s
        stay = now_s + random.choice([0, 0, 0, 400]), now_s + random.uniform(500, 6000)
        times = (datetime.fromtimestamp(round(time_s), UTC) for time_s in stay)
        return Request(
            ev_id,
            *times,
            random.choice([0, 1, 1, 1, 1]) * power_kw * random.uniform(0.1, 0.6),
            power_kw,
        )

    def _some_ev(self, box):
        return self.random.choice(sorted(box.requests)) if box.machine and box.requests else None

    def arrive(self, box, ev_id):
        box.requests[ev_id] = self._request(box, ev_id)
        if box.machine:
            box.machine.plug_in(box.requests[ev_id], self.now_s + box.skew_s)

    def leave(self, box):
        # A gateway that keeps no state could forget a departure. That plan lapses at its end.
        if box.keeps_state and (ev_id := self._some_ev(box)):
            del box.requests[ev_id]
            box.machine.unplug(ev_id)
            if self.random.random() < 0.5:
                self.later(self.random.choice([0, 20]), self.arrive, box, ev_id)

    def change_request(self, box):
        if ev_id := self._some_ev(box):
            old, new = box.requests[ev_id], self._request(box, ev_id)
            new = self.random.choice([new, replace(old, deadline=max(new.deadline, old.plug_in))])
            box.requests[ev_id] = new
            box.machine.update(new, self.now_s + box.skew_s)

    def charge_now(self, box):
        if ev_id := self._some_ev(box):
            box.machine.charge_now(ev_id, self.now_s + box.skew_s)

    def read_meters(self, box):
        """Even cars never start, and odd ones draw less than they asked for."""
        for ev_id in box.requests if box.machine else ():
            plan, now_s = box.machine.plan(ev_id), self.now_s + box.skew_s
            if plan.start and (hours := (now_s - plan.start.timestamp()) / 3600) > 0:
                power_kw = int(ev_id[-1]) % 2 * 0.8 * plan.power_kw
                box.machine.meter(ev_id, power_kw, power_kw * hours, now_s)

    def pin(self, box):
        if ev_id := self._some_ev(box):
            box.machine.pin(ev_id, True)
