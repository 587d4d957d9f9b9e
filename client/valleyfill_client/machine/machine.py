"""The gateway as a plain state machine: no sockets, no files and no clock of its own.

Views, the drivers' wishes and the gateway's time go in. A driver then repeats these steps, again
at `due_s` at the latest:

    machine.work(now_s)
    changed = machine.take_changed()        # store these, then act on their plans
    if reply := machine.take_reply(now_s):
        send(reply)

A driver that must stay responsive does the work in pieces, by `advance` and `take_long_job`.
"""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice
from random import Random
from typing import Any

from valleyfill_client.errors import GatewayError, OutsideHorizonError, SupersededError
from valleyfill_client.machine import fallback
from valleyfill_client.machine.ev import LEAST_PATIENCE_S, EvState, Setting
from valleyfill_client.machine.fitter import Fitter
from valleyfill_client.machine.fixed import FixedEv
from valleyfill_client.machine.job import Job
from valleyfill_client.machine.orders import tidied
from valleyfill_client.machine.outbox import Outbox
from valleyfill_client.machine.rounds import Rounds
from valleyfill_client.machine.throttled import ThrottledEv
from valleyfill_client.machine.ticks import Ticks
from valleyfill_client.machine.timekeeper import Timekeeper
from valleyfill_client.plan import Plan
from valleyfill_core.grid import Grid
from valleyfill_core.request import Request
from valleyfill_core.shape import overlaps
from valleyfill_protos import limits
from valleyfill_protos.messages import Declaration, Offer, Reply, Verdict, View

BATCH = 200
"""So many EVs are dealt with in one call of `advance`."""


class GatewayMachine:
    """`evs`, `left` and `setting` are what an earlier gateway stored."""

    def __init__(
        self,
        random: Random,
        now_s: float,
        evs: Iterable[EvState] = (),
        left: Iterable[str] = (),
        setting: Setting | None = None,
        probes: bool = True,
    ) -> None:
        self.evs = {ev.request.ev_id: ev for ev in evs}
        self.left = set(left)
        """EVs that have gone, and of which the transformer may not know that yet."""
        self.setting = setting or Setting()
        self.session = ""
        """The open session, or the last one."""
        self.warnings: deque[str] = deque(maxlen=limits.MAX_EVS_PER_GATEWAY)
        """For a driver to take."""
        self._random = random
        self._rounds = Rounds(random.getrandbits(64), probes)
        self._timekeeper = Timekeeper(self.evs.values(), self.setting)
        self._unlinked_s: float | None = now_s
        self._changed: dict[str, GatewayError | None] = {}
        self._offers: dict[str, Offer] = {}
        self._unreviewed = dict.fromkeys(self.evs)
        self._review_s = math.inf
        self._fitter = Fitter(now_s + LEAST_PATIENCE_S, random)
        self._ticks = Ticks()
        self._outbox = Outbox()
        self._view_sequence = 0
        self._job: Job[Any] | None = None

    @property
    def linked(self) -> bool:
        return self._unlinked_s is None

    @property
    def is_busy(self) -> bool:
        """Whether `advance` has more to do at once."""
        return bool(self._offers or self._fitter.plans or self._unreviewed)

    @property
    def settled(self) -> bool:
        """Whether the transformer has stored all that this gateway has to tell."""
        sure = not self._timekeeper.in_doubt
        return self.linked and sure and not self._outbox.unheard and not self.is_busy

    @property
    def due_s(self) -> float:
        if self.is_busy:
            return -math.inf
        refit_s = math.inf if self._is_at_work else self._fitter.due_s
        times_s = self._outbox.resend_s, self._rounds.working_s, self._ticks.due_s
        return min(self._review_s, refit_s, *times_s)

    @property
    def _is_at_work(self) -> bool:
        return self._job is not None and self._job.wanted

    def plan(self, ev_id: str) -> Plan:
        return self.evs[ev_id].plan(self.setting)

    def plug_in(self, request: Request, now_s: float) -> None:
        """Begin a stay. The same request again changes nothing, so a restart may repeat it."""
        ev = self.evs.get(request.ev_id)
        if ev is None and len(self.evs) >= limits.MAX_EVS_PER_GATEWAY:
            raise ValueError(f"a gateway carries at most {limits.MAX_EVS_PER_GATEWAY:,} EVs")
        if ev is None or ev.request != request:
            revision = self._random.getrandbits(64)
            kind = FixedEv if request.min_power_kw is None else ThrottledEv
            self.evs[request.ev_id] = kind(request, revision, now_s + self.setting.offset_s)
            self.left.discard(request.ev_id)
            self._touch(request.ev_id)

    def update(self, request: Request, now_s: float) -> None:
        ev = self.evs[request.ev_id]
        if (request.min_power_kw is None) != (ev.request.min_power_kw is None):
            raise ValueError(
                "min_power_kw can't be set or unset during a stay; plug the EV in anew"
            )
        if request.deadline != ev.request.deadline:
            ev.stepped_s = 0.0
        ev.update(request, self.setting, now_s + self.setting.offset_s, self._random)
        self._reshuffle(request.ev_id)

    def charge_now(self, ev_id: str, now_s: float) -> None:
        self.evs[ev_id].charge_now(self.setting, now_s + self.setting.offset_s, self._random)
        self._reshuffle(ev_id)

    def pin(self, ev_id: str, pinned: bool) -> None:
        self.evs[ev_id].pinned = bool(pinned)
        self._touch(ev_id)

    def meter(self, ev_id: str, power_kw: float, energy_kwh: float, now_s: float) -> None:
        now_s += self.setting.offset_s
        if self.evs[ev_id].meter(power_kw, energy_kwh, self.setting, now_s, self._random):
            self._reshuffle(ev_id)

    def confirm(self, ev_id: str, taken: Iterable[tuple[float, int]], now_s: float) -> None:
        """The charger follows these watts, each from a time on. The last is 0."""
        offset_s = self.setting.offset_s
        if isinstance(ev := self.evs[ev_id], ThrottledEv):
            orders = tidied((time_s + offset_s, w) for time_s, w in taken)
            if ev.confirm(orders, now_s + offset_s):
                self._reshuffle(ev_id)

    def unplug(self, ev_id: str) -> None:
        del self.evs[ev_id]
        self.left.add(ev_id)
        if len(self.left) > limits.MAX_EVS_PER_GATEWAY:
            self._changed[self.left.pop()] = None  # The transformer forgets it when its plan ends.
        self._reshuffle(ev_id)

    def clock_stepped(self, step_s: float) -> None:
        """The gateway's clock has been set on by this much, with no time passing."""
        self.setting = self._timekeeper.own_step(step_s, self.evs.values(), self.setting)
        if self._unlinked_s is not None:
            self._unlinked_s += step_s
        self._outbox.sent_s += step_s
        self._outbox.resend_s += step_s
        self._rounds.shift(step_s)
        self._fitter.due_s += step_s
        if self.linked:
            self._outbox.insist()
        self._touch_all()

    def lose_link(self, now_s: float) -> None:
        if self.linked:
            self._unlinked_s = self._review_s = now_s
            self._fitter.due_s = now_s + LEAST_PATIENCE_S
            self._outbox, self._timekeeper.in_doubt = Outbox(), False
            self._rounds.lose_link()
            self.drop_job()

    def receive(self, view: View, now_s: float) -> None:
        if not self.linked:
            self._link(view.session, now_s)
        elif view.session != self.session or view.sequence <= self._view_sequence:
            return
        self._view_sequence = view.sequence
        before, doubted, evs = self.setting, self._timekeeper.in_doubt, self.evs.values()
        self.setting = self._timekeeper.compare(view, self._outbox, evs, before, now_s)
        if view.heard > self._outbox.heard:
            self._confirm(view.heard)
        if self._timekeeper.in_doubt:
            return  # The view that ends the doubt says all this again.
        live, grid = view.now_s is not None, before.grid
        if not grid or (grid.origin_s, grid.slot_s, grid.slots) != view.grid or live != before.live:
            room = before.room if grid and live and grid.slot_s == view.grid[1] else None
            self.setting = replace(self.setting, grid=Grid(*view.grid), live=live, room=room)
            self._review_s = now_s
        if view.throttles != before.throttles:
            self.setting, self._review_s = replace(self.setting, throttles=view.throttles), now_s
        if self.setting.offset_s != before.offset_s:
            self._touch_all()
        elif doubted:
            self._review_s = now_s
        self._offers.update((offer.ev_id, offer) for offer in view.offers)
        if view.round:
            self._rounds.hear(view, view.round, now_s)
        elif view.room or self.setting.room:
            self.setting = replace(self.setting, room=view.room, room_origin_s=view.grid[0])

    def advance(self, now_s: float) -> None:
        if now_s >= self._review_s:
            self._review_all()
        self._unreviewed.update(dict.fromkeys(self._ticks.take_due(now_s)))
        if grid := self.setting.grid:
            for ev_id in list(islice(self._offers, BATCH)):
                self._consider(self._offers.pop(ev_id), grid, now_s + self.setting.offset_s)
        for ev_id, warning in self._fitter.hand_out(BATCH, self.evs, self.setting, now_s):
            self._touch(ev_id)
            if warning:
                self.warnings.append(warning)
        if self._unreviewed:
            self._review(now_s)

    def take_long_job(self, now_s: float) -> Job[Any] | None:
        """Do the jobs that are short, and give one that is not. No other comes until it ends."""
        while not (self._is_at_work or self.is_busy):
            self._job = job = self._next_job(now_s)  # The last one holds on to a whole party.
            if job is None or job.is_long:
                return job
            job.finish(job.run(), now_s)
        return None

    def take_changed(self) -> dict[str, GatewayError | None]:
        """The EVs that have changed, each with the error that ended it, if one did."""
        changed, self._changed = self._changed, {}
        return changed

    def take_reply(self, now_s: float) -> Reply | None:
        if self.is_busy:
            return None
        update = self._outbox.take_update(now_s, self._timekeeper.testimony(self.setting))
        answer, working = self._rounds.take_news(now_s)
        return Reply(self.session, update, answer, working) if update or answer or working else None

    def work(self, now_s: float) -> None:
        """Do all that there is to do, however long it takes."""
        self.advance(now_s)
        while (job := self.take_long_job(now_s)) or self.is_busy:
            if job:
                job.finish(job.run(), now_s)
            self.advance(now_s)

    def drop_job(self) -> None:
        """A fitting that is dropped is begun anew."""
        if self._fitter.plans or (self._is_at_work and not self._rounds.is_working):
            self._fitter.hurry()
        if self._job:
            self._job.wanted = False
        self._fitter.plans.clear()
        self._rounds.drop_work()

    def _touch(self, ev_id: str) -> None:
        self._changed[ev_id] = self._unreviewed[ev_id] = None

    def _touch_all(self) -> None:
        self._changed.update(dict.fromkeys(self.evs))
        self._review_all()
        if not self._rounds.is_working:  # A fitting's plans are of the old time.
            self.drop_job()

    def _review_all(self) -> None:
        self._unreviewed.update(dict.fromkeys(self.evs))
        self._review_s = math.inf

    def _reshuffle(self, ev_id: str) -> None:
        """It takes other room than it did, which may concern those that have fallen back."""
        self._touch(ev_id)
        if self._fitter.due_s == math.inf and not self.linked:
            self._fitter.hurry()

    def _link(self, session: str, now_s: float) -> None:
        self.session, self._unlinked_s, self._fitter.due_s = session, None, math.inf
        self.drop_job()
        self._fitter.waiting.clear()
        setting, now_s = self.setting, now_s + self.setting.offset_s
        for ev_id, ev in self.evs.items():
            if ev.relink(setting, now_s, self._random):
                self._changed[ev_id] = None
        self._unreviewed.update(dict.fromkeys([*self.evs, *sorted(self.left)]))
        self._outbox.insist()

    def _end(self, ev_id: str, error: GatewayError) -> None:
        del self.evs[ev_id]
        self._changed[ev_id] = error

    def _tell_left(self, ev_id: str) -> None:
        self._outbox.tell(Declaration(ev_id, 0, left=True))

    def _review(self, local_s: float) -> None:
        """Look at EVs that may have changed: fall back where it is time, and tell of them."""
        setting, offset_s = self.setting, self.setting.offset_s
        now_s, grid = local_s + offset_s, setting.grid
        unlinked_s = None if self._unlinked_s is None else self._unlinked_s + offset_s
        if grid and setting.live:
            grid = grid.rolled_to(now_s)
        telling = self.linked and not self._timekeeper.in_doubt
        self._rounds.forget_party()
        for ev_id in list(islice(self._unreviewed, BATCH)):
            del self._unreviewed[ev_id]
            ev = self.evs.get(ev_id)
            if ev is None:
                if self.linked and ev_id in self.left:
                    self._tell_left(ev_id)
                continue
            if telling and not setting.throttles and isinstance(ev, ThrottledEv) and not ev.orders:
                ev = self._unthrottle(ev)
            if ev.tick(setting, now_s, self._random):
                self._changed[ev_id] = None
            due_s = ev.fallback_due_s(setting, now_s, unlinked_s, self._rounds.slowest_s)
            if due_s > now_s + 1e-3:
                self._fitter.waiting.discard(ev_id)
                self._review_s = min(self._review_s, due_s - offset_s)
            elif setting.room and not ev.has_lapsed(setting):
                self._fitter.waiting.add(ev_id)
                self._fitter.hurry()
            else:
                ev.fall_back(setting, now_s, self._random)
                self._changed[ev_id] = None
                self.warnings.append(fallback.warning(ev, setting))
            self._ticks.set(ev_id, ev.tick_s(setting, now_s) - offset_s)
            if grid and telling:
                self._declare(ev, grid, now_s)

    def _unthrottle(self, ev: ThrottledEv) -> FixedEv:
        ev_id, revision = ev.request.ev_id, self._random.getrandbits(64)
        fixed = FixedEv(
            ev.request, revision, ev.waiting_since_s, pinned=ev.pinned, stepped_s=ev.stepped_s
        )
        self.evs[ev_id], self._changed[ev_id] = fixed, None
        self.warnings.append(
            f"the transformer is too old to throttle, so {ev_id!r} draws full power; upgrade it"
        )
        return fixed

    def _declare(self, ev: EvState, grid: Grid, now_s: float) -> None:
        ev_id = ev.request.ev_id
        if (
            ev.is_silent(now_s)
            and (told := self._outbox.told.get(ev_id))
            and told.revision == ev.revision
        ):
            return
        inside = self.setting.live or overlaps(ev.request, grid)
        if not inside:
            self._end(ev_id, OutsideHorizonError(f"the stay of {ev_id!r} is outside the horizon"))
        if inside and (declared := ev.declared(self.setting, grid, now_s)):
            self._outbox.tell(declared)
            if self.setting.live and declared.start_s is not None:  # After its charge, it goes.
                self._review_after(grid, grid.ceil(declared.start_s) + len(declared.shape_w) + 1)
        elif ev_id in self._outbox.told:
            self._tell_left(ev_id)
        if self.setting.live and ev.start_s is None:  # A slot that has begun is too late for it.
            self._review_after(grid, grid.ceil(now_s))

    def _review_after(self, grid: Grid, slot: int) -> None:
        self._review_s = min(self._review_s, grid.time_s(slot) + 1 - self.setting.offset_s)

    def _confirm(self, heard: int) -> None:
        self._rounds.forget_party()
        for ev_id in self.left.intersection(self._outbox.confirm(heard)):
            self.left.remove(ev_id)
            self._changed[ev_id] = None

    def _consider(self, offer: Offer, grid: Grid, now_s: float) -> None:
        ev_id, ev = offer.ev_id, self.evs.get(offer.ev_id)
        current = ev is not None and ev.revision == offer.revision
        if offer.verdict == Verdict.SUPERSEDED:
            if current:
                self._end(ev_id, SupersededError(f"a newer connection has claimed {ev_id!r}"))
                self._tell_left(ev_id)
        elif ev and current and ev.offer_seen != offer.number:
            if offer.cause and offer.cause != ev.cause:
                self.warnings.append(f"{ev_id!r} is unplaced: {offer.cause!r}")
            ev.consider(offer, self.setting, grid, now_s, self._random)
            self._touch(ev_id)

    def _next_job(self, now_s: float) -> Job[Any] | None:
        answering = self._rounds.next_job(self.evs, self._outbox, self.setting, now_s)
        return answering or self._fitter.next_job(self.evs, self.setting, now_s)
