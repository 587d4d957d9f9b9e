"""Both state machines on a virtual clock, under a seeded storm of faults.

Messages go through the real codec, and are dropped, delayed, repeated and reordered. Links break,
and each end finds out in its own time. Either side crashes, the server between any two steps of a
turn. Its store is real SQLite, and is sometimes full. `drivers` brings the cars, and
`mishaps` adds what a live site meets. Then the storm ends, and the two sides must agree.

`now_s` is the true time, which no machine is told. `cars` judges from outside, and `rules` from
inside.
"""

import copy
import heapq
import itertools
import math
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from random import Random

import numpy as np

from tests.currents import highest_use
from tests.simulation import mishaps
from tests.simulation.cars import MEND_S, Cars
from tests.simulation.drivers import Drivers
from valleyfill_core.grid import Grid
from valleyfill_core.series import DAY_S, Daily
from valleyfill_protos import wire
from valleyfill_protos.v1 import transformer_pb2 as pb
from valleyfill_server.store import Store

SLOT_S = 300
QUIET_SLOTS = 4
GRID = Grid(int(datetime(2025, 1, 13, 23, 45, tzinfo=UTC).timestamp()), SLOT_S, 24)


@dataclass(eq=False)
class Box:
    """A gateway's hardware: what outlasts its process."""

    skew_s: float
    keeps_state: bool
    pace_s: float = 0.0
    """How long it takes over a round."""
    tells: bool = False
    """Whether it says so meanwhile. If not, its answers are simply late."""
    requests: dict = field(default_factory=dict)
    disk: tuple = ((), (), None)
    machine: object = None
    link: "Link | None" = None
    heard_s: float | None = None
    """When it last had a view that told it the room."""
    lost_track: bool = False
    """Whether some clock was set while its process was down."""


@dataclass(eq=False)
class Link:
    box: Box
    server: object
    session: object
    up: bool = True


class World:
    """`parts` has the machines. With `only`, that mishap is all that goes wrong.

    With `throttling`, most or all of the EVs are throttled. `networked` adds circuits.
    """

    metering = None

    def __init__(self, seed, parts, rules=None, only=None, throttling=False, networked=False):
        self.random = random = Random(seed)
        self.parts, self.rules, self.exits = parts, rules, ExitStack()
        self.now_s = self.calm_s = float(GRID.origin_s + random.randrange(SLOT_S))
        self.live = bool(only) or random.random() < 0.8
        self.storm_end_s = self.now_s + (900 if self.live else 20)
        self.mishaps = [only] if only else mishaps.draw(random) if self.live else []
        noisy = not only and (not self.mishaps or random.random() < 0.5)
        self.loss = random.choice([0, 0.05, 0.2, 0.4]) if noisy else None
        self.is_orderly = not noisy and self.mishaps == ["slow gateway"]
        self.grants_were_informed = True
        # A server that can't know the time of day can keep the limit only over a level base load.
        spread_kw = 0 if "server's clock" in self.mishaps else 4
        self._base_kw = [round(6 + random.uniform(-1, 1) * spread_kw, 1) for _ in range(288)]
        self.limit_kw = self.highest_limit_kw = random.choice([None] * noisy + [18, 22, 30])
        self.sources, self.server_skew_s, self.disk_full = None, 0.0, False
        evs = random.randint(3, 8)
        share = random.choice([0.6, 1]) if throttling else 0
        self.throttled = {f"ev{n}" for n in range(evs) if share and random.random() < share}
        if throttling and self.limit_kw:
            self.limit_kw = self.highest_limit_kw = random.choice([12, 15, 20])  # So that it binds.
        self.network, self.places, said = None, {}, {}
        if networked:
            self.network, self.places, said = parts.draw_network(random, evs)
            self.limit_kw = self.highest_limit_kw = random.choice([22, 40])
        self.room_may_have_shrunk = any("clock" in name for name in self.mishaps)
        self.settings = parts.Settings(
            method=random.choice(["guarded"] * 4 + ["dsc"]),
            rounds=8,
            seed=seed,
            live=self.live,
            expect=evs,
            round_timeout_s=2,
            lead_s=60,
            acknowledge_timeout_s=90,
        )
        self.store = self.exits.enter_context(closing(Store(":memory:", "simulation")))
        self.server, self.links, self.starts, self.cars = None, {}, 0, Cars(self)
        self.grants_checked, self._doomed = 0, False
        self._events, self._order = [], itertools.count()
        skews_s = [0, 0, 0, 3600, -500] if self.live and noisy else [0]
        count = random.choice([1, 3, 3])
        self.boxes = [Box(random.choice(skews_s), random.random() < 0.7) for _ in range(count)]

        for name in self.mishaps:
            mishaps.ALL[name](self)
        self.start_server()
        for box in self.boxes:
            self.start_gateway(box)
        drivers = Drivers(self, said)
        for number in range(evs):
            self.during_storm(drivers.arrive, random.choice(self.boxes), f"ev{number}")
        faults = [self.break_link, self.crash_gateway, self.doom_server, self.fill_disk]
        whims = [
            drivers.leave,
            drivers.change_request,
            drivers.charge_now,
            self.change_limit,
            drivers.pin,
        ]
        whims += [drivers.read_meters] * 2
        for _ in range(random.randint(2, 10) * noisy):
            self.during_storm(random.choice(faults + whims * self.live), random.choice(self.boxes))

    def run(self):
        with self.exits:
            while self.now_s < self._rest_s() or self._events or self.server.is_busy:
                assert self.now_s < self._rest_s() + 1200, "the two sides never came to rest"
                self._tick()
            if self.rules:
                self.rules.at_rest(self)
            if self.live:
                self.cars.judge_at_rest()
            if self.live and self.throttled:
                self._stay_at_rest()
            self.cars.judge_orders()

    def _stay_at_rest(self):
        """Profiles can change for as long as they run, so watch some more of that."""
        agenda, until_s = self.server.transformer.agenda, self.now_s + QUIET_SLOTS * SLOT_S
        most, revisions = agenda.negotiations + 3 * QUIET_SLOTS + len(self.throttled), set()
        while self.now_s < until_s or self._events or self.server.is_busy:
            self._tick()
            revisions.update(ev.revision for box in self.boxes for ev in box.machine.evs.values())
            assert agenda.negotiations <= most, "the negotiations never end"
            assert len(revisions) <= 3 * len(self.cars.present), "the revisions never end"
        self.cars.judge_at_rest()

    def _rest_s(self):
        return max(self.storm_end_s, self.calm_s) + MEND_S + 60 + 8 * self.slowest_s

    def _tick(self):
        server = self.server
        next_s = min(
            self._events[0][0] if self._events else math.inf,
            server.transformer.due_s - server.clock() + self.now_s if server else math.inf,
            *(box.machine.due_s - box.skew_s for box in self.boxes if box.machine),
            self.now_s + 30,
        )
        self.now_s = max(next_s, self.now_s + 1e-4)
        if self._events and self._events[0][0] <= self.now_s:
            _, _, action, arguments = heapq.heappop(self._events)
            action(*arguments)
        for box in self.boxes:
            self.turn_gateway(box)
        self.turn_server()
        linked = all(box.link and box.link.up for box in self.boxes)
        troubled = not linked or self.disk_full or (self.loss is not None and self.stormy)
        if self.live and troubled:
            self.calm_s = self.now_s
        if self.rules:
            self.rules.always(self)

    @property
    def stormy(self):
        return self.now_s < self.storm_end_s

    @property
    def slowest_s(self):
        return max(box.pace_s for box in self.boxes)

    def later(self, delay_s, action, *arguments):
        heapq.heappush(self._events, (self.now_s + delay_s, next(self._order), action, arguments))

    def during_storm(self, action, *arguments):
        self.later(self.random.uniform(0, self.storm_end_s - self.now_s), action, *arguments)

    # The truth.

    def base_kw(self, time_s):
        return self._base_kw[int(time_s % DAY_S // SLOT_S)]

    def use_of_ratings(self, time_s, drawn_kw, others_kw=()):
        """The highest that these EVs have a part in. Each is given as its id and its power."""
        if self.network is None:
            return 0
        loads = ([(self.places[ev_id], kw) for ev_id, kw in own] for own in (drawn_kw, others_kw))
        return highest_use(self.network, {"root": [self.base_kw(time_s) / 3] * 3}, *loads)

    def can_see(self, time_s):
        """Whether this time has been in the horizon for long enough."""
        return time_s < self.now_s + (GRID.slots - 2) * SLOT_S - 8 * self.slowest_s

    def knows_the_room(self, box, until_s):
        """Whether a gateway that falls back is alone with a room that is still the true one."""
        alone = len(self.boxes) == 1 and not (box.link and box.link.up)
        return alone and box.heard_s and until_s < box.heard_s + (GRID.slots - 1) * SLOT_S

    # The network.

    def send(self, deliver, link, data, delay_s=0.0):
        random = self.random
        if self.loss is None or not self.stormy:
            self.later(0.01 + delay_s, deliver, link, data)
        elif random.random() >= self.loss:
            for _ in range(random.choice([1, 1, 1, 2])):
                lag_s = random.expovariate(random.choice([50, 50, 50, 0.5]))
                self.later(lag_s + delay_s, deliver, link, data)

    def connect(self, box, machine):
        if box.machine is not machine or (self.server and self.server.transformer.finished):
            return
        if self.server is None:
            self.later(2, self.connect, box, machine)
            return
        transformer = self.server.transformer
        if previous := transformer.roster.sessions.get(machine.session):
            transformer.close(previous)
        session = transformer.open(f"session {next(self._order)}")
        box.link = self.links[session] = Link(box, self.server, session)
        # A stream's first message cannot be lost unless the stream is.
        view = transformer.view(session, self.server.clock())
        self.deliver_view(box.link, wire.encode_view(view))

    def deliver_view(self, link, data):
        box = link.box
        if box.link is link:
            view = wire.decode_view(pb.View.FromString(data))
            box.machine.receive(view, self.now_s + box.skew_s)
            for car in self.cars.throttled(box):
                own = (offer for offer in view.offers if offer.ev_id == car.request.ev_id)
                car.forced.update(offer.number for offer in own if offer.forced)
            if view.heard and not view.round and self.loss is None:
                box.heard_s = self.now_s

    def deliver_reply(self, link, message):
        if (server := link.server) is self.server:
            server.transformer.receive(link.session, wire.decode_reply(message), server.clock())

    def break_link(self, box, noticed_within_s=40):
        if (link := box.link) and link.up:
            link.up = False
            ends = (link.server.transformer.close, link.session), (self.notice_loss, link)
            for notice in ends:
                self.later(self.random.uniform(0, noticed_within_s), *notice)

    def notice_loss(self, link):
        if (box := link.box).link is link:
            box.link = None
            box.machine.lose_link(self.now_s + box.skew_s)
            long = self.live and self.stormy and self.loss is not None
            self.later(
                self.random.choice([1, 1, 200 if long else 1]), self.connect, box, box.machine
            )

    # The server.

    def start_server(self):
        base = Daily(np.arange(289.0) * SLOT_S, np.array(self._base_kw))
        limit = {} if self.limit_kw is None else {"limit": Daily.constant(self.limit_kw)}
        forecast, state = self.parts.Forecast({"base": base} | limit), self.store.load()
        self.server = self.parts.Server(self, self.settings, GRID, forecast, self.sources, state)
        self.starts += 1

    def kill_server(self, down_s, noticed_within_s=40):
        if self.server:
            self.server = None
            for box in self.boxes:
                self.break_link(box, noticed_within_s)
            self.later(down_s, self.start_server)

    def doom_server(self, _):
        self._doomed = True

    def survives(self):
        if self._doomed and self.stormy and self.random.random() < 0.1:
            self._doomed = False
            self.kill_server(self.random.uniform(0, 90 if self.live else 10))
        return self.server is not None

    def fill_disk(self, _):
        if self.live:
            self.disk_full = True
            self.later(self.random.uniform(0, 60), setattr, self, "disk_full", False)

    def turn_server(self):
        if (server := self.server) is None:
            return
        transformer, before = server.transformer, self.rules and self.rules.offers(self)
        server.advance()
        if self.rules:
            self.grants_checked += self.rules.grants_keep_the_limit(self, before)
        if change := transformer.unsaved():
            if not self.survives():
                return
            if not self.disk_full:
                self.store.save(change)
            if not self.survives():
                return
        if not (change and self.disk_full):
            transformer.saved()
        for session in transformer.take_stale():
            view = transformer.view(session, server.clock())
            if self.rules:
                self.rules.offers_are_stored(self, view)
            if self._is_worst_moment(view):
                self.break_link(self.links[session].box, 200)
            if self.links[session].up:
                self.send(self.deliver_view, self.links[session], wire.encode_view(view))
        for box in self.boxes:
            if box.link and not box.link.session.is_open:  # The server has hung up.
                self.break_link(box, 0.1)

    def _is_worst_moment(self, view):
        """Links like to break just as a profile is to change, so that it goes unacknowledged."""
        if not (self.throttled and self.live and self.stormy and self.loss is not None):
            return False
        evs = self.server.transformer.roster.evs
        named = self.throttled & evs.keys() & {offer.ev_id for offer in view.offers}
        return any(evs[ev_id].declared.shape_w for ev_id in named) and self.random.random() < 0.3

    def set_limit(self, limit_kw):
        self.room_may_have_shrunk |= limit_kw < self.limit_kw
        self.limit_kw, self.calm_s = limit_kw, self.now_s
        self.highest_limit_kw = max(self.highest_limit_kw, limit_kw)
        if self.sources:
            self.sources = replace(self.sources, limit_kw=limit_kw)

    def change_limit(self, _):
        if self.server and self.limit_kw:
            self.set_limit(max(1, self.limit_kw + self.random.choice([-7, 7])))
            self.server.set_limit(Daily.constant(self.limit_kw))

    # The gateways.

    def start_gateway(self, box):
        now_s, random = self.now_s + box.skew_s, Random(self.random.random())
        box.machine = self.parts.Gateway(random, now_s, *copy.deepcopy(box.disk))
        for ev_id in set(box.machine.evs) - set(box.requests):
            box.machine.unplug(ev_id)
        for car in self.cars.throttled(box) if self.starts and not box.keeps_state else ():
            car.known_s = self.now_s
        for request in box.requests.values():
            box.machine.plug_in(request, now_s)
        self.later(self.random.random(), self.connect, box, box.machine)

    def crash_gateway(self, box):
        if box.machine:
            self.break_link(box)
            box.machine = box.link = box.heard_s = None
            box.lost_track |= any("clock" in name for name in self.mishaps)
            self.later(self.random.uniform(0, 60 if self.live else 10), self.start_gateway, box)

    def turn_gateway(self, box):
        if (machine := box.machine) is None:
            return

        def slowly(finish):
            self.later(box.pace_s, lambda: finish(self.now_s + box.skew_s))

        machine.turn(self.now_s + box.skew_s, slowly if box.pace_s and box.tells else None)
        if changed := machine.take_changed():
            assert not any(changed.values()), changed
            self.cars.follow(box, sorted(set(changed) & set(machine.evs)))
            if self.rules:
                self.rules.plans_are_feasible(self, box, changed)
        if box.keeps_state and (changed or box.disk[2] != machine.setting):
            box.disk = machine.contents()
        if (reply := machine.take_reply(self.now_s + box.skew_s)) and box.link.up:
            delay_s = box.pace_s if reply.answer and not box.tells else 0
            self.send(self.deliver_reply, box.link, wire.encode_reply(reply), delay_s)
