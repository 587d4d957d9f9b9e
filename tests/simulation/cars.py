"""The judge on the cars' side: what each would really draw, in true time, against the true limit.

It sees only the plans that a gateway hands to its host. Each excuse is a limit that
docs/explanation/faults.md states.
"""

import math
from dataclasses import dataclass

from tests.simulation.throttled_car import ThrottledCar
from valleyfill_client import Origin, Status

SLACK_S = 45
"""How late an offer may be taken, and how well two clocks are compared."""
MEND_S = 90
"""How long after the last fault the plans must be within the limit again."""
PROMPT_S = 10
"""How long a newcomer on a quick gateway may wait, when nothing but a slow one is wrong."""


@dataclass(eq=False)
class Car:
    box: object
    request: object
    came_s: float
    start_s: float | None = None
    end_s: float = math.inf
    grounds: object = None
    origin: Origin | None = None
    planned_s: float = math.inf
    """When it got its first plan."""
    excused: bool = False
    """Its load is one that nobody could refuse."""
    pinned: bool = False

    def has_begun(self, now_s):
        return self.start_s is not None and self.start_s <= now_s

    def leave(self, now_s):
        self.start_s, self.end_s = (
            self.start_s if self.has_begun(now_s) else None,
            min(self.end_s, now_s),
        )

    def surely_kw(self, time_s):
        draws = self.start_s and self.start_s + SLACK_S <= time_s < self.end_s - SLACK_S
        return self.request.power_kw if draws else 0

    def rises_s(self):
        return [self.start_s + SLACK_S] if self.start_s else []

    def is_free(self, movable_s):
        return self.start_s > movable_s and not self.pinned


class Cars:
    def __init__(self, world):
        self._world, self.present, self._gone = world, {}, []
        self.checked = 0
        """How many moments it has found near the limit, and within it."""
        self.highest_use = 0
        """Of any rating of a network."""

    def arrive(self, box, request):
        world = self._world
        if getattr(request, "min_power_kw", None) is None:
            car = Car(box, request, world.now_s)
        else:
            exact = not box.skew_s and not any("clock" in name for name in world.mishaps)
            car = ThrottledCar(box, request, world.now_s, 0.01 if exact else SLACK_S)
        self.present[request.ev_id] = car

    def throttled(self, box=None):
        cars = (car for car in self.present.values() if isinstance(car, ThrottledCar))
        return [car for car in cars if box in (None, car.box)]

    def leave(self, ev_id):
        self._gone.append(car := self.present.pop(ev_id))
        car.leave(self._world.now_s)

    def follow(self, box, ev_ids):
        """A charger starts when its gateway's clock shows the plan's start, and then runs on."""
        world = self._world
        for ev_id in ev_ids:
            car, plan = self.present[ev_id], box.machine.plan(ev_id)
            if isinstance(car, ThrottledCar):
                car.follow(world, plan)
                continue
            start_s = plan.start and plan.start.timestamp() - box.skew_s
            grounds, car.grounds = car.grounds, box.machine.grounds(ev_id)
            if plan.status != Status.WAITING:
                car.planned_s, car.origin = min(car.planned_s, world.now_s), plan.origin
            if car.has_begun(world.now_s):
                car.excused |= start_s is None or abs(start_s - car.start_s) > SLACK_S
                continue
            if grounds == car.grounds and start_s and car.start_s and not box.lost_track:
                assert abs(start_s - car.start_s) < SLACK_S, f"{ev_id} has moved in real time"
            request = car.request = box.requests[ev_id]
            car.start_s = start_s and max(start_s, world.now_s)
            if start_s:
                car.end_s = car.start_s + request.energy_kwh / request.power_kw * 3600
                if grounds != car.grounds and plan.origin == Origin.FALLBACK:
                    car.excused |= not world.knows_the_room(box, car.end_s)
                car.excused |= plan.origin == Origin.IMMEDIATE or box.lost_track

    def judge_orders(self):
        world = self._world
        excused = any(car.excused for car in [*self.present.values(), *self._gone])
        for car in self.throttled():
            car.judge(world, may_be_forced=excused or world.room_may_have_shrunk)

    def judge_at_rest(self):
        world = self._world
        cars = [*self.present.values(), *self._gone]
        for car in self.present.values():
            if world.is_orderly:
                assert car.origin == Origin.TRANSFORMER, f"{car.request.ev_id} was never served"
                waited_s = car.planned_s - car.came_s
                assert car.box.pace_s or waited_s < PROMPT_S, f"{car.request.ev_id} had to wait"
        if world.limit_kw is None:
            return
        if world.grants_were_informed:
            fair = [car for car in cars if not car.excused]
            for time_s, drawing, load_kw in self._moments(fair):
                loads = [(car.request.ev_id, car.surely_kw(time_s)) for car in drawing]
                use = world.use_of_ratings(time_s, loads)
                assert use <= 1.0001, "the cars overload a circuit"
                self.highest_use = max(self.highest_use, use)
                assert load_kw <= world.highest_limit_kw + 1e-9, "the cars break the limit"
                self.checked += load_kw + 3.7 > world.highest_limit_kw
        movable_s = world.calm_s + MEND_S + 8 * world.slowest_s + world.settings.lead_s
        for time_s, drawing, load_kw in self._moments(cars):
            if time_s > world.now_s and load_kw > world.limit_kw + 1e-9 and world.can_see(time_s):
                free = [car for car in drawing if car.is_free(movable_s)]
                assert not free, f"{free[0].request.ev_id} is left to break the limit"
                excused = any(car.excused for car in drawing) or not world.grants_were_informed
                assert excused or world.server.warns, "the limit is broken with no warning"

    def _moments(self, cars):
        """Each time at which the load may rise, with the cars that then draw, and the total."""
        times_s = {time_s for car in cars for time_s in car.rises_s()}
        edges_s = {math.ceil(time_s / 300) * 300 + SLACK_S for time_s in times_s}
        times_s.update(edge_s + 300 * slot for edge_s in edges_s for slot in range(24))
        for time_s in sorted(times_s):
            if drawing := [car for car in cars if car.surely_kw(time_s)]:
                power_kw = sum(car.surely_kw(time_s) for car in drawing)
                yield time_s, drawing, self._world.base_kw(time_s) + power_kw
