"""A world whose forecast is wrong, with a meter that spikes, talks nonsense and falls silent.

The homes' load steps about, cars may be slow to follow, and links and the server may fail.
"""

import math
from contextlib import suppress

from tests.simulation import parts, rules
from tests.simulation.throttled_car import ThrottledCar
from tests.simulation.world import World
from valleyfill_server.machine.metering.meters import ROOT, Metering

EVERY_S = 2
PROMPT_S = 15
"""How long after a rise the true load may be over the limit. Slow cars add their lag twice, as a
cut that falls short shows only once they have followed it."""
NONSENSE = [], [math.nan], [math.inf], [1.0, 2.0], [1e300]


class MeteredWorld(World):
    def __init__(self, seed):
        self.metering = Metering(frozenset([ROOT]), learns_base=seed % 2 == 1)
        super().__init__(seed, parts, only="none", throttling=True)
        random = self.random
        self.homes_kw, self.lag_s = 4.0, random.choice([0, 0, 3, 10])
        self.silent_until_s = self.spiked_s = self.excused_s = 0.0
        self.cuts, self._was_over, self._true_kw = 0, False, 0.0
        for step in range(1, 9):
            self.later(100 * step + random.uniform(0, 30), self.step_homes)
        for _ in range(random.randint(0, 2)):
            fault = random.choice([self.fall_silent] * 2 + [self.break_link, self.crash_server])
            self.during_storm(fault, random.choice(self.boxes))
        self.later(0, self.read_site)

    def run(self):
        with self.exits:
            while self.stormy:
                self._tick()
                rules.always(self)

    def step_homes(self):
        self.homes_kw = self.limit_kw * self.random.uniform(-0.2, 0.8)

    def fall_silent(self, _):
        self.silent_until_s = self.now_s + self.random.choice([20, 100])

    def crash_server(self, _):
        self.kill_server(self.random.uniform(0, 30), 1)

    def read_site(self):
        random, time_s = self.random, self.now_s - self.lag_s
        drawn_kw = {car: _drawn_kw(car, time_s) for car in self.cars.present.values()}
        true_kw = self.homes_kw + sum(drawn_kw.values())
        is_heard = self.server and self.now_s >= self.silent_until_s
        self._judge(true_kw, drawn_kw, is_heard)
        reading_kw = [true_kw + random.uniform(-0.05, 0.05)]
        if random.random() < 0.03 and self.now_s > self.spiked_s + 10:
            spikes = [0.0], [3 * true_kw], [1e6], [-1e6]
            reading_kw, self.spiked_s = random.choice([*spikes, *NONSENSE]), self.now_s
        if is_heard:
            with suppress(ValueError):
                self.server.transformer.read_meter(ROOT, reading_kw, self.server.clock())
        self.later(EVERY_S, self.read_site)

    def _judge(self, true_kw, drawn_kw, is_heard):
        """The limit is broken only briefly, while throttled cars on sound links could mend that."""
        is_over = true_kw > self.limit_kw + 0.1
        can_yield = any(kw and isinstance(car, ThrottledCar) for car, kw in drawn_kw.items())
        is_sound = bool(is_heard) and all(box.link and box.link.up for box in self.boxes)
        self.cuts += self._was_over and not is_over
        self._was_over = is_over and can_yield and is_sound
        # Room that passes from a car that left it unused to one that uses it is a rise of its own.
        takes_less = any(car.takes_kw < car.request.power_kw for car in self.cars.throttled())
        rises, self._true_kw = true_kw > self._true_kw + 1, true_kw
        if not self._was_over or (takes_less and rises):
            self.excused_s = self.now_s
        assert self.now_s - self.excused_s <= PROMPT_S + 2 * self.lag_s, (
            "the true load stays too high"
        )


def _drawn_kw(car, time_s):
    if isinstance(car, ThrottledCar):
        return car.drawn_kw(time_s)
    return car.request.power_kw * (car.has_begun(time_s) and time_s < car.end_s)
