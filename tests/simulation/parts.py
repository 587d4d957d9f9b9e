"""Today's two state machines, each with the few lines of driver that the world needs.

The world gives true time. `first_release` has the same two classes around that release's code.
"""

from dataclasses import replace
from unittest.mock import patch

from valleyfill.online.reloading import Reloader
from valleyfill_client.machine import rounds
from valleyfill_client.machine.machine import GatewayMachine
from valleyfill_core.transformer.network import Circuit, Network
from valleyfill_core.wiring import PHASES, Place
from valleyfill_server.machine.forecast import Forecast
from valleyfill_server.machine.layers import Source
from valleyfill_server.machine.settings import Settings
from valleyfill_server.machine.transformer import Transformer

__all__ = ["Forecast", "Gateway", "Server", "Settings", "draw_network"]


def draw_network(random, evs):
    """Gives it, with each EV's true place, and with what the EV says. The wiring mends a lie."""
    circuits = {
        "root": Circuit(None, random.choice([50, 70]), None, random.random() < 0.5),
        "hall": Circuit("root", random.choice([20, 35, 50])),
        "pod": Circuit(random.choice(["root", "hall"]), random.choice([None, 33]), 11),
    }
    ways = random.sample(PHASES, random.choice([1, 2, 4]))
    places = {f"ev{n}": Place(random.choice([*circuits]), random.choice(ways)) for n in range(evs)}
    wiring = {ev: place for ev, place in places.items() if place.phases and random.random() < 0.3}
    said = places | dict.fromkeys(wiring, Place("root", "L3"))
    return Network(circuits, 230, wiring), places, {ev: at._asdict() for ev, at in said.items()}


class Server:
    """`sources` are files, which take the place of the `forecast`."""

    def __init__(self, world, settings, grid, forecast, sources, state):
        self._world, self._ahead_s = world, world.server_skew_s
        if sources:
            self.reloader = Reloader(sources, grid.rolled_to(self.clock()), state.forecasts)
            forecast = self.reloader.forecast
        forecast = replace(forecast, network=world.network)
        self.transformer = Transformer(
            settings, grid, forecast, self.clock(), state=state, metering=world.metering
        )

    def clock(self):
        return self._world.now_s + self._ahead_s

    @property
    def is_busy(self):
        agenda = self.transformer.agenda
        planning = self.transformer.settings.live and agenda.plan_s < float("inf")
        return bool(agenda.under_way or agenda.commit or planning)

    @property
    def warns(self):
        return bool(self.transformer.ledger.overload_w().any())

    def advance(self):
        wall_s = self._world.now_s + self._world.server_skew_s
        self._ahead_s += self.transformer.keep_time(wall_s, self.clock())
        self.transformer.advance(self.clock())

    def set_limit(self, limit):
        self.transformer.set_given("limit", limit, Source(), self.clock())


class Gateway(GatewayMachine):
    CAN_TELL = True

    def turn(self, now_s, later):
        """`later` is given the end of each job, or is None on a gateway that is quick."""
        if later is None:
            self.work(now_s)
            return
        self.advance(now_s)
        with patch.object(rounds, "SHORT_WORK", 0):
            if job := self.take_long_job(now_s):
                later(lambda now_s: job.finish(job.run(), now_s))

    def grounds(self, ev_id):
        """What changes whenever a plan is changed on purpose."""
        return self.evs[ev_id].revision, self.evs[ev_id].offer_seen

    def contents(self):
        return [ev.copy() for ev in self.evs.values()], sorted(self.left), self.setting
