"""The gateway as a plain state machine: no sockets, no files and no clock of its own.

Views, the drivers' wishes and the gateway's time go in. A driver then repeats these steps, again
at `due_s` at the latest:

    machine.advance(now_s)
    changed = machine.take_changed()        # store these, then act on their plans
    if reply := machine.take_reply(now_s):
        send(reply)
"""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from random import Random

from valleyfill_client.errors import GatewayError, OutsideHorizonError, SupersededError
from valleyfill_client.machine.ev import EvState, Setting
from valleyfill_client.machine.outbox import Outbox
from valleyfill_client.machine.rounds import Party
from valleyfill_client.plan import Origin, Plan
from valleyfill_core import draws
from valleyfill_core.grid import Grid
from valleyfill_core.request import Request
from valleyfill_core.shape import overlaps
from valleyfill_protos import limits
from valleyfill_protos.messages import Answer, Declaration, Offer, Reply, Round, Verdict, View

CLOCK_TOLERANCE_S = 2.0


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
        self._random, self._probes = random, probes
        self._draw_seed = random.getrandbits(64)
        self._unlinked_s: float | None = now_s
        self._changed: dict[str, GatewayError | None] = {}
        self._unreviewed = dict.fromkeys(self.evs)
        self._review_s = math.inf
        self._outbox = Outbox()
        self._view_sequence = 0
        self._party: tuple[tuple[object, ...], Party] | None = None
        self._answer: Answer | None = None
        self._answered = (0, 0)

    @property
    def linked(self) -> bool:
        return self._unlinked_s is None

    @property
    def settled(self) -> bool:
        """Whether the transformer has stored all that this gateway has to tell."""
        return self.linked and not self._outbox.unheard and not self._unreviewed

    @property
    def due_s(self) -> float:
        return min(self._review_s, self._outbox.resend_s)

    def plan(self, ev_id: str) -> Plan:
        return self.evs[ev_id].plan(self.setting)

    def plug_in(self, request: Request, now_s: float) -> None:
        """Begin a stay. The same request again changes nothing, so a restart may repeat it."""
        ev = self.evs.get(request.ev_id)
        if ev is None and len(self.evs) >= limits.MAX_EVS_PER_GATEWAY:
            raise ValueError(f"a gateway carries at most {limits.MAX_EVS_PER_GATEWAY:,} EVs")
        if ev is None or ev.request != request:
            revision = self._random.getrandbits(64)
            self.evs[request.ev_id] = EvState(request, revision, now_s + self.setting.offset_s)
            self.left.discard(request.ev_id)
            self._touch(request.ev_id)

    def update(self, request: Request, now_s: float) -> None:
        """Change a request. A charge under way goes on, and a start that still suits is kept."""
        ev, setting, now_s = self.evs[request.ev_id], self.setting, now_s + self.setting.offset_s
        old, ev.request = ev.request, request
        same_charge = replace(old, plug_in=request.plug_in, deadline=request.deadline) == request
        suits = same_charge and setting.grid and ev.suits(ev.start_s, setting, setting.grid, now_s)
        start_s = ev.start_s if suits or ev.has_begun(setting, now_s) else None
        ev.revise(self._random.getrandbits(64), now_s, start_s)
        self._touch(request.ev_id)

    def charge_now(self, ev_id: str, now_s: float) -> None:
        ev, now_s = self.evs[ev_id], now_s + self.setting.offset_s
        if not ev.has_begun(self.setting, now_s):
            ev.charge_now(now_s, self._random)
            self._touch(ev_id)

    def pin(self, ev_id: str, pinned: bool) -> None:
        self.evs[ev_id].pinned = bool(pinned)
        self._touch(ev_id)

    def meter(self, ev_id: str, power_kw: float, energy_kwh: float, now_s: float) -> None:
        ev = self.evs[ev_id]
        before = ev.revision, ev.metered
        ev.meter(power_kw, energy_kwh, self.setting, now_s + self.setting.offset_s, self._random)
        if (ev.revision, ev.metered) != before:
            self._touch(ev_id)

    def unplug(self, ev_id: str) -> None:
        del self.evs[ev_id]
        self.left.add(ev_id)
        if len(self.left) > limits.MAX_EVS_PER_GATEWAY:
            self._changed[self.left.pop()] = None  # The transformer forgets it when its plan ends.
        self._touch(ev_id)

    def lose_link(self, now_s: float) -> None:
        if self.linked:
            self._unlinked_s = self._review_s = now_s
            self._outbox, self._answer, self._answered = Outbox(), None, (0, 0)

    def receive(self, view: View, now_s: float) -> None:
        if not self.linked:
            self.session, self._unlinked_s = view.session, None
            self._unreviewed.update(dict.fromkeys([*self.evs, *sorted(self.left)]))
        elif view.session != self.session or view.sequence <= self._view_sequence:
            return
        self._view_sequence = view.sequence
        setting, live = self.setting, view.now_s is not None
        grid = setting.grid
        if (
            not grid
            or (grid.origin_s, grid.slot_s, grid.slots) != view.grid
            or live != setting.live
        ):
            grid = Grid(*view.grid)
            self.setting = Setting(grid, live, setting.offset_s if live else 0.0)
            self._review_s = now_s
        if view.now_s is not None:
            self._compare_clocks(view, view.now_s, now_s)
        if view.heard > self._outbox.heard:
            self._confirm(view.heard)
        for offer in view.offers:
            self._consider(offer, grid, now_s + self.setting.offset_s)
        if view.round:
            self.advance(now_s)
            self._take_part(view.round, view)

    def advance(self, now_s: float) -> None:
        if now_s >= self._review_s:
            self._unreviewed.update(dict.fromkeys(self.evs))
            self._review_s = math.inf
        if self._unreviewed:
            self._review(now_s)

    def take_changed(self) -> dict[str, GatewayError | None]:
        """The EVs that have changed, each with the error that ended it, if one did."""
        changed, self._changed = self._changed, {}
        return changed

    def take_reply(self, now_s: float) -> Reply | None:
        update, answer, self._answer = self._outbox.take_update(now_s), self._answer, None
        return Reply(self.session, update, answer) if update or answer else None

    def _touch(self, ev_id: str) -> None:
        self._changed[ev_id] = self._unreviewed[ev_id] = None

    def _end(self, ev_id: str, error: GatewayError) -> None:
        del self.evs[ev_id]
        self._changed[ev_id] = error

    def _tell_left(self, ev_id: str) -> None:
        self._outbox.tell(Declaration(ev_id, 0, left=True))

    def _review(self, local_s: float) -> None:
        """Look at the EVs that may have changed: fall back where it is time, and tell of them."""
        setting, offset_s = self.setting, self.setting.offset_s
        now_s, grid = local_s + offset_s, setting.grid
        unlinked_s = None if self._unlinked_s is None else self._unlinked_s + offset_s
        if grid and setting.live:
            grid = grid.rolled_to(now_s)
        ev_ids, self._unreviewed, self._party = self._unreviewed, {}, None
        for ev_id in ev_ids:
            ev = self.evs.get(ev_id)
            if ev is None:
                if self.linked and ev_id in self.left:
                    self._tell_left(ev_id)
                continue
            due_s = ev.fallback_due_s(setting, now_s, unlinked_s)
            if due_s <= now_s + 1e-3:
                ev.fall_back(setting, now_s, self._random)
                start = ev.plan(setting).start
                self.warnings.append(
                    f"no plan came for {ev_id!r}, so it chose its own start: {start}"
                )
                self._changed[ev_id] = None
            elif ev.start_s is None:
                # Once a slot has begun, it is too late to start with it.
                boundary_s = (
                    grid.time_s(grid.ceil(now_s)) + 1 if grid and setting.live else math.inf
                )
                self._review_s = min(self._review_s, min(due_s, boundary_s) - offset_s)
            if grid and self.linked:
                self._declare(ev, grid, now_s)

    def _declare(self, ev: EvState, grid: Grid, now_s: float) -> None:
        ev_id = ev.request.ev_id
        inside = self.setting.live or overlaps(ev.request, grid)
        if not inside:
            self._end(ev_id, OutsideHorizonError(f"the stay of {ev_id!r} is outside the horizon"))
        if inside and (declared := ev.declared(self.setting, grid, now_s)):
            self._outbox.tell(declared)
        elif ev_id in self._outbox.told:
            self._tell_left(ev_id)

    def _confirm(self, heard: int) -> None:
        self._party = None
        for ev_id in self.left.intersection(self._outbox.confirm(heard)):
            self.left.remove(ev_id)
            self._changed[ev_id] = None

    def _compare_clocks(self, view: View, remote_s: float, now_s: float) -> None:
        """Trust only a round trip, since a view that lay in a buffer looks like a slow clock."""
        outbox, offset_s = self._outbox, self.setting.offset_s
        if not view.heard == outbox.sequence > outbox.heard:
            if abs(remote_s - now_s - offset_s) > 5 * CLOCK_TOLERANCE_S:
                outbox.ping()
            return
        step_s = remote_s - (outbox.sent_s + now_s) / 2 - offset_s
        if abs(step_s) <= abs(now_s - outbox.sent_s) / 2 + CLOCK_TOLERANCE_S:
            return
        step_s = round(step_s)
        self.setting = replace(self.setting, offset_s=offset_s + step_s)
        for ev_id, ev in self.evs.items():
            ev.waiting_since_s += step_s
            if ev.start_s is not None and ev.origin != Origin.TRANSFORMER:
                ev.start_s += step_s  # It chose that start by its own clock.
            self._touch(ev_id)

    def _consider(self, offer: Offer, grid: Grid, now_s: float) -> None:
        ev_id, ev = offer.ev_id, self.evs.get(offer.ev_id)
        current = ev is not None and ev.revision == offer.revision
        if offer.verdict == Verdict.SUPERSEDED:
            if current:
                self._end(ev_id, SupersededError(f"a newer connection has claimed {ev_id!r}"))
                self._tell_left(ev_id)
        elif ev and current and ev.offer_seen != offer.number:
            ev.consider(offer, self.setting, grid, now_s)
            self._touch(ev_id)

    def _take_part(self, round_: Round, view: View) -> None:
        if self._answered == (round_.negotiation, round_.number):
            return
        self._answered = round_.negotiation, round_.number
        key = (round_.negotiation, round_.grid, round_.earliest, view.ev_ids)
        if self._party is None or self._party[0] != key:
            grid = Grid(*round_.grid)
            earliest_s = grid.time_s(round_.earliest)
            # An EV of which the transformer has an older picture would answer the wrong question.
            unheard = self._outbox.unheard
            evs = (None if i in unheard else self.evs.get(i) for i in view.ev_ids)
            windows = [ev.window(self.setting, grid, earliest_s) if ev else None for ev in evs]
            self._party = key, Party(view.ev_ids, windows, view.accepted, grid.slots)
        seed = round_.seed
        if seed is None:
            seed = draws.derive(self._draw_seed + round_.negotiation, round_.number)
        self._answer = self._party[1].answer(round_, view.accepted, seed, self._probes)
