"""When a gateway fits its EVs into the room anew, and how they take what `fallback` finds."""

import math
from collections import deque
from collections.abc import Iterator, Mapping
from functools import partial
from random import Random

from valleyfill_client.machine import fallback
from valleyfill_client.machine.ev import EvState, Setting
from valleyfill_client.machine.job import Job
from valleyfill_client.plan import Origin
from valleyfill_protos.messages import Charge


class Fitter:
    def __init__(self, due_s: float, random: Random) -> None:
        self._random = random
        self.due_s = due_s
        """When the next fitting begins, on the gateway's clock."""
        self.waiting: set[str] = set()
        """EVs that have waited long enough for the transformer."""
        self.plans: deque[tuple[EvState, Charge | None]] = deque()
        """Those that are yet to be taken, each with its EV as it was in the fitting."""

    def hurry(self) -> None:
        self.due_s = -math.inf

    def next_job(
        self, evs: Mapping[str, EvState], setting: Setting, now_s: float
    ) -> Job[fallback.Charges] | None:
        if now_s < self.due_s:
            return None
        self.due_s = math.inf
        if not (setting.room and evs):
            return None
        copies = [ev.copy() for ev in evs.values()]
        random, now_s = Random(self._random.getrandbits(64)), now_s + setting.offset_s
        fit = partial(fallback.fit, copies, set(self.waiting), setting, now_s, random)
        return Job(fit, lambda charges, _: self.plans.extend(charges.items()), is_long=True)

    def hand_out(
        self, count: int, evs: Mapping[str, EvState], setting: Setting, now_s: float
    ) -> Iterator[tuple[str, str | None]]:
        """Up to so many plans. Gives each EV that takes one, with a warning if that is news."""
        for _ in range(min(count, len(self.plans))):
            then, charge = self.plans.popleft()
            ev = evs.get(ev_id := then.request.ev_id)
            self.waiting.discard(ev_id)
            if ev and (ev.revision, ev.offer_seen) == (then.revision, then.offer_seen):
                before = ev.plan(setting)
                ev.take_own(charge, setting, now_s + setting.offset_s, self._random)
                after = ev.plan(setting)
                is_news = before.origin != Origin.FALLBACK or before.start != after.start
                yield ev_id, fallback.warning(ev, setting) if is_news else None
