"""A throttled car as the judge sees it: the orders that its charger was given, in true time."""

import math
from dataclasses import dataclass, field
from itertools import pairwise

from valleyfill_client import Origin, Status

CRUMB_KWH = 0.025


@dataclass(eq=False)
class ThrottledCar:
    box: object
    request: object
    came_s: float
    slack_s: float
    """How far its orders may lie from where the transformer has them."""
    takes_kw: float = math.inf
    """The most that it takes, whatever it is offered."""
    orders: list = field(default_factory=list)
    origin: Origin | None = None
    planned_s: float = math.inf
    excused: bool = False
    pinned: bool = False
    known_s: float = -math.inf
    """Since when its gateway remembers it."""
    whims: int = 0
    """How often its driver or its meter has upset its plan. Each may cost a stop."""
    had_kwh: float = 0.0
    """What it had when its request last changed. That can't be taken back."""
    forced: set = field(default_factory=set)
    """The offers that have told it of a broken limit."""
    grounds: object = None

    def follow(self, world, plan):
        now_s = world.now_s if world.live else -math.inf
        self.request = self.box.requests[plan.ev_id]
        profile = [(time.timestamp() - self.box.skew_s, kw) for time, kw in plan.profile]
        rest = [(now_s, power_kw(profile, now_s)), *(e for e in profile if e[0] > now_s)]
        grounds, self.grounds = self.grounds, self.box.machine.grounds(plan.ev_id)
        if plan.status != Status.WAITING:
            self.planned_s, self.origin = min(self.planned_s, world.now_s), plan.origin
        if profile and grounds != self.grounds and plan.origin == Origin.FALLBACK:
            self.excused |= not world.knows_the_room(self.box, profile[-1][0])
        self.excused |= plan.origin == Origin.IMMEDIATE or self.box.lost_track
        self.orders = [entry for entry in self.orders if entry[0] < now_s] + rest
        for (begin_s, kw), (end_s, _) in pairwise(rest):
            if kw and end_s - begin_s > self.slack_s:
                assert self._can_draw(kw), f"{plan.ev_id} is told to draw an illegal {kw} kW"

    def leave(self, now_s):
        self.orders = [entry for entry in self.orders if entry[0] < now_s] + [(now_s, 0)]

    def drawn_kw(self, time_s):
        return min(self.takes_kw, power_kw(self.orders, time_s))

    def surely_kw(self, time_s):
        near = (kw for s, kw in self.orders if abs(s - time_s) < self.slack_s)
        return min([self.drawn_kw(time_s - self.slack_s + 1e-3), *near])

    def rises_s(self):
        return [time_s + self.slack_s for time_s, kw in self.orders if kw]

    def is_free(self, _):
        """Whether the transformer can still change what it draws."""
        return not self.pinned and self.origin != Origin.IMMEDIATE

    def energy_kwh(self, until_s=math.inf):
        return sum(kw * (end_s - begin_s) for begin_s, end_s, kw in self._periods(until_s)) / 3600

    def judge(self, world, may_be_forced):
        request, name = self.request, self.request.ev_id
        if self.box.lost_track:
            return
        periods = [p for p in self._periods(math.inf) if p[1] - p[0] > self.slack_s]
        pauses = sum(self._pauses(one[1], other[0]) for one, other in pairwise(periods))
        allowed = request.max_pauses + self.whims + len(self.forced) * may_be_forced
        assert pauses <= allowed, f"{name} is paused too often"

        error_kwh = CRUMB_KWH + 2 * request.power_kw * self.slack_s / 3600
        most_kwh = max(request.energy_kwh, self.had_kwh) + error_kwh
        assert self.energy_kwh() <= most_kwh, f"{name} gets more than it asked for"
        # One that takes less can come too late for any meter to tell its gateway so.
        is_plain = not self.whims and self.takes_kw >= request.power_kw
        if world.live and world.limit_kw is None and is_plain and self.known_s < 0:
            # A stay that is yet to begin does so with a slot.
            from_s = max(self.planned_s, request.plug_in.timestamp() - self.box.skew_s + 300)
            hours = (request.deadline.timestamp() - max(0, self.box.skew_s) - from_s - 300) / 3600
            least_kwh = min(request.energy_kwh, request.power_kw * hours) - error_kwh
            steady = not any("clock" in name for name in world.mishaps) and not self.box.skew_s
            assert not steady or self.energy_kwh() >= least_kwh, f"{name} is short with no limit"

    def _pauses(self, from_s, to_s):
        idle = ((begin_s, end_s) for (begin_s, kw), (end_s, _) in pairwise(self.orders) if not kw)
        return sum(max(0, min(b, to_s) - max(a, from_s)) for a, b in idle) > self.slack_s

    def _periods(self, until_s):
        for (begin_s, kw), (end_s, _) in pairwise(self.orders):
            if kw and (begin_s := max(begin_s, self.known_s)) < (end_s := min(end_s, until_s)):
                yield begin_s, end_s, min(kw, self.takes_kw)

    def _can_draw(self, kw):
        request = self.request
        step_kw = request.power_step_kw or 0.001
        on_a_step = abs(kw - round(kw / step_kw) * step_kw) < 6e-4
        inside = request.min_power_kw - 6e-4 < kw < request.power_kw
        return kw == request.power_kw or (inside and on_a_step)


def power_kw(orders, time_s):
    return next((kw for from_s, kw in reversed(orders) if from_s <= time_s), 0)
