"""Whatever a gateway says that the codec lets through, the others get their plans."""

from contextlib import suppress
from itertools import product
from random import Random

import numpy as np
import pytest

from tests.street import at, request, transformer, valley
from valleyfill_client import Status
from valleyfill_client.machine.machine import GatewayMachine
from valleyfill_protos import limits, wire
from valleyfill_protos.messages import (
    Answer,
    Declaration,
    Profiles,
    ProtocolError,
    Reply,
    Terms,
    Update,
)
from valleyfill_server.store import Store


def nonsense(random, view, now_s, sequence):
    def time_s():
        near_s = now_s + random.choice([0, 900, 0.5]) * random.randint(-300, 300)
        return random.choice([None, None, 0, limits.MAX_TIME_S, near_s])

    def declared(ev_id):
        peak_w = random.choice([1, 7000, limits.MAX_POWER_W])
        shape_w = [random.choice([0, 1, peak_w]) for _ in range(random.choice([0, 1, 5, 192, 999]))]
        flags = {name: random.random() < 0.2 for name in ("pinned", "left")}
        seen = random.choice([0, *(offer.number for offer in view.offers)])
        times = {"start_s": time_s(), "urgent_s": time_s()}
        return Declaration(
            ev_id, random.randrange(2), shape_w, peak_w, offer_seen=seen, **flags, **times
        )

    if view.round and random.random() < 0.9:
        slots = np.array([random.choices([-2, -1, 0, 1, 40, 90], k=len(view.ev_ids)) for _ in "ab"])
        stay = np.array([random.choice([0, 0.5, 1]) for _ in view.ev_ids])
        answer = Answer(view.round.negotiation, view.round.number, slots[0], stay, slots[1])
        return Reply(view.session, answer=answer)
    return Reply(view.session, Update(sequence, tuple(map(declared, random.sample("xyz", 2)))))


def throttled_nonsense(random, view, now_s, sequence):
    """Mostly such as the codec and the checks of a round let through."""

    def profile_w(peak_w):
        return random.choices([0, 1, 999, peak_w], k=random.choice([0, 1, 1, 5, 60]))

    def declared(ev_id):
        peak_w = random.choice([7000, limits.MAX_POWER_W])
        wanted_wh, lacking_wh = random.choices([0, 1e-9, 5000, 5000, limits.MAX_ENERGY_WH], k=2)
        steps_w = random.choice([1, 1380, peak_w]), random.choice([1, 230.5, limits.MAX_POWER_W])
        priority = random.choice([1, *limits.PRIORITIES])
        terms = Terms(*steps_w, wanted_wh, lacking_wh * random.choice([1, 1, -1]), priority)
        shape_w = profile_w(peak_w) * random.choice([0, 1, 1, 9])
        near_s = now_s // 900 * 900 + random.choice([0, 0, 900, 900, 0.5]) * random.randint(
            -70, 200
        )
        start_s = random.choice([near_s] * 6 + [0, limits.MAX_TIME_S]) if shape_w else None
        seen = random.choice([0, *(offer.number for offer in view.offers)])
        rest = {"offer_seen": seen, "throttle": random.choice([terms] * 9 + [None])}
        return Declaration(ev_id, random.randrange(2), shape_w, peak_w, 0, start_s, **rest)

    if not (view.round and random.random() < 0.9):
        return Reply(view.session, Update(sequence, tuple(map(declared, random.sample("xyz", 2)))))
    slots = np.array([random.choices([-2, -1, 0, 0, 1, 30], k=len(view.ev_ids)) for _ in "ab"])
    rows = [profile_w(7000) * (start >= 0) for start in slots[0].tolist()]
    flat_w = np.array([watts for row in rows for watts in row], dtype=float)
    profiles = random.choice([Profiles(np.array([*map(len, rows)]), flat_w)] * 5 + [None])
    extremes = [0, 1, limits.MAX_SIGNAL, -limits.MAX_SIGNAL]
    gains, summed_w = (np.array(random.choices(extremes, k=k)) for k in (len(rows), view.grid[2]))
    arrays = (
        slots[0],
        np.zeros(len(rows)),
        slots[1],
        profiles,
        gains,
        random.choice([summed_w, None]),
    )
    answer = Answer(view.round.negotiation, view.round.number, *arrays, random.choice(extremes[:3]))
    return Reply(view.session, answer=answer)


@pytest.mark.parametrize(
    ("seed", "lies"), [*product(range(16), [nonsense]), *product(range(4), [throttled_nonsense])]
)
def test_nonsense_from_one_gateway_stops_nothing(seed, lies):
    random, now_s = Random(seed), at(18).timestamp()
    settings = {"live": seed % 4 > 0, "method": random.choice(["guarded", "guarded", "dsc"])}
    forecast, store = valley(random.choice([None, 40])), Store(":memory:", "lies")
    server = transformer(now_s, forecast, rounds=6, expect=2, **settings)
    liar, honest = server.open("liar"), server.open("honest")
    gateway = GatewayMachine(random, now_s)
    gateway.plug_in(request(), now_s)
    for step in range(1, 120):
        server.advance(now_s)
        if change := server.unsaved():
            store.save(change)
        server.saved()
        gateway.receive(server.view(honest, now_s), now_s)
        gateway.work(now_s)
        if reply := gateway.take_reply(now_s):
            server.receive(honest, reply, now_s)
        with suppress(ProtocolError):
            lie = wire.encode_reply(lies(random, server.view(liar, now_s), now_s, step))
            server.receive(liar, wire.decode_reply(lie), now_s)
        now_s += random.choice([0, 1, 1, 20])
    # A liar can claim to draw all that the limit leaves. It can do no worse.
    allowed = {Status.SCHEDULED, Status.UNPLACED if "limit" in forecast.parts else Status.SCHEDULED}
    assert gateway.plan("a").status in allowed
