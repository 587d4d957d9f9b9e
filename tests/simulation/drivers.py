"""The drivers of a simulated world. They come, go and change their minds, and meters read them."""

import math
from dataclasses import replace
from datetime import UTC, datetime

from valleyfill_core import Request


class Drivers:
    """`said` has what each EV says of its place."""

    def __init__(self, world, said):
        self._world, self._said = world, said

    def _request(self, box, ev_id):
        world = self._world
        random, power_kw = world.random, world.random.choice([3.7, 7.4, 11])
        now_s = world.now_s + box.skew_s
        stay = now_s + random.choice([0, 0, 0, 400]), now_s + random.uniform(500, 6000)
        times = (datetime.fromtimestamp(round(time_s), UTC) for time_s in stay)
        energy_kwh = random.choice([0, 1, 1, 1, 1]) * power_kw * random.uniform(0.1, 0.6)
        request = Request(ev_id, *times, energy_kwh, power_kw, **self._said.get(ev_id, {}))
        if ev_id not in world.throttled:
            return request
        return replace(
            request,
            energy_kwh=energy_kwh * random.choice([1, 3]),
            min_power_kw=random.choice([0, 1.38, 1.38, 4.14, power_kw]),
            power_step_kw=random.choice([0, 0.23, 0.69]),
            max_pauses=random.choice([0, 0, 1, 2]),
            first_kwh=random.choice([0, 0, 1]),
            finish_early=random.choice([0, 0, 0.3]),
            priority=random.choice([1, 1, 0.2, 5]),
        )

    def _some_ev(self, box):
        world = self._world
        return world.random.choice(sorted(box.requests)) if box.machine and box.requests else None

    def arrive(self, box, ev_id):
        world = self._world
        box.requests[ev_id], world.calm_s = self._request(box, ev_id), world.now_s
        world.cars.arrive(box, box.requests[ev_id])
        if world.live and ev_id in world.throttled and world.random.random() < 0.4:
            car = world.cars.present[ev_id]
            car.takes_kw = world.random.choice([math.inf, 1, 2.5, 5])
            world.later(20, self.read_meter, car)
        if box.machine:
            box.machine.plug_in(box.requests[ev_id], world.now_s + box.skew_s)

    def leave(self, box):
        world = self._world
        # A gateway that keeps no state could forget a departure. That plan lapses at its end.
        if box.keeps_state and (ev_id := self._some_ev(box)):
            del box.requests[ev_id]
            box.machine.unplug(ev_id)
            world.cars.leave(ev_id)
            if world.random.random() < 0.5:
                world.later(world.random.choice([0, 20]), self.arrive, box, ev_id)

    def change_request(self, box):
        world = self._world
        if ev_id := self._some_ev(box):
            old, new = box.requests[ev_id], self._request(box, ev_id)
            new = world.random.choice([new, replace(old, deadline=max(new.deadline, old.plug_in))])
            box.requests[ev_id], car = new, world.cars.present[ev_id]
            box.machine.update(new, world.now_s + box.skew_s)
            if ev_id in world.throttled:
                car.whims, car.had_kwh = car.whims + 1 + old.max_pauses, car.energy_kwh(world.now_s)
            elif car.has_begun(world.now_s):
                car.request, car.excused = new, True
                car.end_s = car.start_s + new.energy_kwh / new.power_kw * 3600

    def charge_now(self, box):
        world = self._world
        if ev_id := self._some_ev(box):
            box.machine.charge_now(ev_id, world.now_s + box.skew_s)
            if ev_id in world.throttled:
                world.cars.present[ev_id].whims += 1

    def read_meter(self, car):
        """That of a throttled car, which tells the truth for as long as the storm lasts."""
        world = self._world
        box, ev_id = car.box, car.request.ev_id
        if world.stormy and world.cars.present.get(ev_id) is car:
            if box.machine:
                reading = car.drawn_kw(world.now_s), car.energy_kwh(world.now_s)
                box.machine.meter(ev_id, *reading, world.now_s + box.skew_s)
            if car.takes_kw < car.request.power_kw:
                car.whims, world.calm_s = max(1, car.whims), world.now_s
            world.later(world.random.uniform(20, 120), self.read_meter, car)

    def read_meters(self, box):
        """Even cars never start, and odd ones draw less than they asked for."""
        world = self._world
        for ev_id in box.requests if box.machine else ():
            if ev_id in world.throttled:
                continue
            plan, now_s = box.machine.plan(ev_id), world.now_s + box.skew_s
            if plan.start and (hours := (now_s - plan.start.timestamp()) / 3600) > 0:
                power_kw = int(ev_id[-1]) % 2 * 0.8 * plan.power_kw
                box.machine.meter(ev_id, power_kw, power_kw * hours, now_s)
                world.cars.present[ev_id].end_s = world.now_s  # The judge can't say what it draws.
                world.room_may_have_shrunk = True

    def pin(self, box):
        world = self._world
        if ev_id := self._some_ev(box):
            box.machine.pin(ev_id, True)
            world.cars.present[ev_id].pinned = True
