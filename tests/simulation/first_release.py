"""The classes of `parts`, around the first release's code. Only that release can import this.

    python -m tests.simulation.first_release MISHAP SEEDS

prints how each seed fails when that mishap is all that goes wrong.
"""

import copy
import logging
import sys

from valleyfill.reloading import Reloader
from valleyfill_server.census import Census
from valleyfill_server.forecast import Forecast
from valleyfill_server.settings import Settings
from valleyfill_server.transformer import Transformer

from tests.simulation.world import World
from valleyfill_client.machine import GatewayMachine

__all__ = ["Forecast", "Gateway", "Server", "Settings"]


class Server:
    def __init__(self, world, settings, grid, forecast, sources, state):
        self._world = world
        if sources:
            self.reloader = Reloader(sources, grid.rolled_to(self.clock()))
            forecast = self.reloader.forecast
        self.transformer = Transformer(settings, grid, forecast, self.clock(), state=state)

    def clock(self):
        return self._world.now_s + self._world.server_skew_s

    @property
    def is_busy(self):
        return bool(self.transformer.negotiation or self.transformer.commit)

    @property
    def warns(self):
        census = Census(outlook := self.transformer.outlook, self.clock())
        census.add(list(self.transformer.roster.members.values()))
        return bool((census.reserved_w > outlook.room_w().clip(0)).any())

    def advance(self):
        self.transformer.advance(self.clock())

    def set_limit(self, limit):
        self.transformer.set_forecast({"limit": limit}, self.clock())


class Gateway(GatewayMachine):
    CAN_TELL = False

    @property
    def evs(self):
        return self.cars

    def clock_stepped(self, step_s):
        """It is never told."""

    def turn(self, now_s, later):
        self.advance(now_s)

    def grounds(self, ev_id):
        return self.cars[ev_id].revision, self.cars[ev_id].offer_seen

    def contents(self):
        return [copy.copy(car) for car in self.cars.values()], sorted(self.left), self.setting


if __name__ == "__main__":
    logging.disable()
    for seed in range(int(sys.argv[2])):
        try:
            World(seed, sys.modules[__name__], only=sys.argv[1]).run()
        except Exception as error:
            print(f"seed {seed}: {error!r}", flush=True)
