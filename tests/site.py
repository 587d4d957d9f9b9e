"""Throttled cars behind a limit, live on a virtual clock. Currents are at 230 V."""

from collections import defaultdict
from itertools import pairwise
from random import Random

import numpy as np

from tests.street import at, request, transformer
from valleyfill.offline.virtual import Street
from valleyfill_core.series import Daily
from valleyfill_server.machine.forecast import Forecast

AMP_KW = 0.23


def car(ev_id="a", plug_in=18, deadline=22, energy_kwh=40, amps=16, **more):
    """From 6 A up, in whole amperes."""
    terms = {"min_power_kw": 6 * AMP_KW, "power_step_kw": AMP_KW} | more
    return request(ev_id, plug_in, deadline, energy_kwh, amps * AMP_KW, **terms)


def power_kw(plan, hour):
    return next((kw for time, kw in reversed(plan.profile) if time <= at(hour)), 0)


def amps(plan, hour):
    return round(power_kw(plan, hour) / AMP_KW, 2)


def energy_kwh(plan, until=1000):
    periods = pairwise((min(time, at(until)).timestamp(), kw) for time, kw in plan.profile)
    return sum(kw * (end_s - begin_s) for (begin_s, kw), (end_s, _) in periods) / 3600


def pauses(plan):
    return [kw for _, kw in plan.profile[:-1]].count(0)


def peak_kw(plans):
    steps = defaultdict(float)
    for plan in plans:
        for (_, was_kw), (time, kw) in pairwise([(None, 0), *plan.profile]):
            steps[round(time.timestamp(), 2)] += kw - was_kw
    return round(np.cumsum([0, *(steps[time_s] for time_s in sorted(steps))]).max(), 6)


class Site(Street):
    """It opens at 18:00, with no base load unless `parts` has one."""

    def __init__(self, limit_kw=None, seed=0, gateways=1, network=None, metering=None, **parts):
        parts = {"base": Daily.constant(0)} | parts
        if limit_kw is not None:
            parts["limit"] = Daily.constant(limit_kw)
        now_s = at(18).timestamp()
        super().__init__(
            transformer(now_s, Forecast(parts, network=network), metering=metering),
            now_s,
            Random(seed),
        )
        self.gateways = [self._connect() for _ in range(gateways)]
        self.gateway = self.gateways[0]
        self.seen = defaultdict(list)
        """Each EV's plans, as `changes` would give them."""
        self._metered_kwh = defaultdict(float)

    @property
    def hour(self):
        return (self.now_s - at(0).timestamp()) / 3600

    def arrive(self, *requests):
        for each in requests:
            self.plug_in(each)
        return self.wait(self.hour + 1 / 3600)

    def wait(self, hour):
        """Gives the plans by then."""
        self.run_until(at(hour).timestamp())
        plans = [self.plan(ev_id) for ev_id in self._homes]
        for plan in plans:
            if [plan] != self.seen[plan.ev_id][-1:]:
                self.seen[plan.ev_id].append(plan)
        return plans

    def drive(self, until, every_s=10, **cars):
        """Each named car draws what its function makes of its order in kW, and is metered."""
        while self.now_s < at(until).timestamp():
            for ev_id, draw in cars.items():
                kw = draw(power_kw(self.plan(ev_id), self.hour))
                self.gateway.meter(ev_id, kw, self._metered_kwh[ev_id], self.now_s)
                self._metered_kwh[ev_id] += kw * every_s / 3600
            plans = self.wait(self.hour + every_s / 3600)
        return plans

    def metered_kwh(self, ev_id):
        return self._metered_kwh[ev_id]
