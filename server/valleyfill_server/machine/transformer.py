"""The transformer as a plain state machine: no sockets, no files and no clock of its own.

Messages and the time go in. A driver then repeats these steps, again at `due_s` at the latest:

    transformer.advance(now_s)
    store.save(transformer.unsaved())       # if it keeps a store; on failure, skip the next line
    transformer.saved()
    for session in transformer.take_stale():
        send(transformer.view(session, now_s))

No view shows an offer, or confirms an update, before `saved`. So whatever a gateway has been told
survives a crash. The phases are

    waiting or idle ──▶ negotiating ──▶ committing ──▶ idle ──▶ finished (a fixed horizon only)
"""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field

from valleyfill_core import draws
from valleyfill_core.grid import Grid
from valleyfill_core.series import Daily, Series
from valleyfill_protos.messages import Reply, Verdict, View
from valleyfill_server.machine.arrivals import Arrivals
from valleyfill_server.machine.commit import Choice, Commit
from valleyfill_server.machine.forecast import Forecast, Part
from valleyfill_server.machine.negotiation import Negotiation
from valleyfill_server.machine.outcome import Outcome, RoundRecord
from valleyfill_server.machine.roster import EvRecord, Roster, Session
from valleyfill_server.machine.settings import Settings
from valleyfill_server.machine.state import State

REPEAT_OFFERS_S = 5.0
REPEAT_EACH_OFFER_S = 1e-4
"""More time for each open offer, as repeats would only slow a server that is busy with them."""
RETRY_SILENT_S = 20.0


@dataclass
class _Unsaved:
    forecasts: dict[Part, tuple[Series, str] | None] = field(default_factory=dict)
    outcome: Outcome | None = None


class Transformer:
    """`entropy` seeds it where the settings do not. `state` is what an earlier one stored."""

    def __init__(
        self,
        settings: Settings,
        grid: Grid,
        forecast: Forecast,
        now_s: float,
        entropy: int = 0,
        state: State | None = None,
    ) -> None:
        state = state or State()
        self._given = forecast
        for part, stored in state.forecasts.items():
            if stored and stored[1] == self._given.digest(part):
                forecast = forecast.updated({part: stored[0]})
        self.settings, self.forecast = settings, forecast
        self.outlook = forecast.on(grid.rolled_to(now_s) if settings.live else grid)
        # Numbers follow the clock, so that a server without a store does not repeat one either.
        issued = max(state.issued, int(now_s * 1e6))
        self.roster = Roster([ev for ev in state.evs.values() if ev], issued)
        self.negotiation: Negotiation | None = None
        self.commit: Commit | None = None
        self.outcome = state.outcome
        self.finished = False
        self.news: deque[RoundRecord | Outcome] = deque(maxlen=1000)
        """Each round and each negotiation as it ends, for a driver to take."""

        loads_w = {time_s: load for time_s, load in state.arrivals.items() if load is not None}
        self._arrivals = Arrivals(loads_w, now_s if state.since_s is None else state.since_s)
        self._seed = entropy if settings.seed is None else settings.seed
        self.negotiations = self.rounds = 0
        self._stale: set[Session] = set()
        self._unsaved = _Unsaved()
        self._saved_offers = issued
        self._repeat_s = math.inf
        self._resumed = state.outcome is not None
        # When the next negotiation begins; and for a fixed horizon, the last time that one may.
        self._plan_s = (
            math.inf if settings.live or self._resumed else now_s + settings.join_timeout_s
        )
        self._last_call_s = now_s + settings.acknowledge_timeout_s if self._resumed else math.inf
        self._finish_s = math.inf if settings.live else self._last_call_s

    @property
    def due_s(self) -> float:
        """When `advance` next has something to do, unless a message comes first."""
        if self.finished:
            return math.inf
        if self.negotiation:
            work_s = self.negotiation.barrier.deadline_s
        elif self.commit:
            work_s = self.commit.deadline_s
        else:
            work_s = min(self._plan_s, self._finish_s)
        roll_s = self.outlook.grid.time_s(1) if self.settings.live else math.inf
        return min(work_s, roll_s, self._repeat_s)

    def open(self, name: str) -> Session:
        session = self.roster.open(name)
        self._stale.add(session)
        return session

    def close(self, session: Session) -> None:
        if session.is_open:
            self.roster.close(session)
            if self.settings.live and self.negotiation:  # Its EVs can join the next one.
                self.negotiation.barrier.give_up_on(session)

    def receive(self, session: Session, reply: Reply, now_s: float) -> bool:
        """Take in a reply, or raise `ProtocolError`. True if it was an answer in time."""
        if not session.is_open or self.finished:
            return False
        if reply.update and self.roster.apply(session, reply.update, now_s):
            self._plan_soon(now_s)
        if reply.update and self.negotiation:
            self.negotiation.rejoin(session)
        if reply.answer and self.negotiation:
            return self.negotiation.answer(session, reply.answer)
        return False

    def set_forecast(
        self, parts: Mapping[Part, Series | Daily], now_s: float, store: bool = False
    ) -> None:
        """Replace parts of the forecast, or raise `ValueError` and keep it as it is.

        What is to be stored comes from an operator. It stands until that part's own source changes.
        """
        forecast = self.forecast.updated(parts)
        self.forecast, self.outlook = forecast, forecast.on(self.outlook.grid)
        if not store:
            self._given = self._given.updated(parts)
        for part, series in parts.items():
            override = (series, self._given.digest(part)) if isinstance(series, Series) else None
            self._unsaved.forecasts[part] = override if store else None
        self._plan_soon(now_s)

    def advance(self, now_s: float) -> None:
        if self.finished:
            return
        if self.settings.live and self.outlook.grid.floor(now_s) != 0:
            self._roll(now_s)
        self._follow_roster(now_s)
        while self._step(now_s):
            pass
        again_s = now_s + REPEAT_OFFERS_S + REPEAT_EACH_OFFER_S * len(self.roster.unacknowledged)
        if now_s >= self._repeat_s:
            waiting = [session for session in self.roster.sessions.values() if session.offers]
            self._stale.update(waiting)
            self._repeat_s = again_s if waiting else math.inf
        if self._repeat_s == math.inf and any(session.offers for session in self.roster.touched):
            self._repeat_s = again_s

    def unsaved(self) -> State | None:
        """What has changed since `saved`."""
        roster, arrivals, unsaved = self.roster, self._arrivals, self._unsaved
        if not (roster.unsaved or arrivals.unsaved or unsaved.forecasts or unsaved.outcome):
            return None
        return State(
            roster.issued,
            arrivals.since_s,
            {ev_id: roster.evs.get(ev_id) for ev_id in roster.unsaved},
            {time_s: arrivals.loads_w.get(time_s) for time_s in arrivals.unsaved},
            unsaved.forecasts,
            unsaved.outcome,
        )

    def saved(self) -> None:
        for session in self.roster.touched:
            session.heard = session.applied
        self._stale |= self.roster.touched
        self._saved_offers = self.roster.issued
        self._unsaved = _Unsaved()
        for pending in (self.roster.touched, self.roster.unsaved, self._arrivals.unsaved):
            pending.clear()

    def take_stale(self) -> list[Session]:
        """The sessions whose view has changed."""
        stale, self._stale = self._stale, set()
        return sorted((s for s in stale if s.is_open), key=lambda session: session.serial)

    def view(self, session: Session, now_s: float) -> View:
        session.views += 1
        grid, negotiation = self.outlook.grid, self.negotiation
        fields = (grid.origin_s, grid.slot_s, grid.slots)
        head = (session.name, session.views, fields, now_s if self.settings.live else None)
        offers = tuple(o for o in session.offers.values() if o.number <= self._saved_offers)
        if negotiation and negotiation.barrier.expects(session):
            seat = negotiation.seats[session]
            accepted = negotiation.accepted(seat)
            return View(*head, session.heard, negotiation.round, seat.ev_ids, accepted, offers)
        return View(*head, session.heard, offers=offers)

    def _step(self, now_s: float) -> bool:
        """Make one transition, if one is due."""
        if negotiation := self.negotiation:
            if not negotiation.barrier.is_over(now_s):
                return False
            goes_on = negotiation.end_round(now_s)
            self.rounds += 1
            self.news.append(negotiation.records[-1])
            if goes_on:
                self._stale.update(negotiation.seats)
            else:
                choices, self.outcome = negotiation.conclude()
                self.news.append(self.outcome)
                self.negotiation, self.commit = None, Commit(choices, self.roster, self.settings)
        elif commit := self.commit:
            if not commit.advance(self.outlook, now_s):
                return False
            self.commit = None
            self._committed(commit, now_s)
        elif now_s >= self._plan_s or self._all_have_joined():
            self._negotiate(now_s)
        else:
            settled = self.outcome and not self.roster.unacknowledged and not self._resumed
            idle = not self.settings.live and self._plan_s == math.inf
            self.finished = now_s >= self._finish_s or bool(idle and settled)
            return False
        return True

    def _all_have_joined(self) -> bool:
        expect = None if self.settings.live else self.settings.expect
        return not self.outcome and expect is not None and len(self.roster.evs) >= expect

    def _plan_soon(self, now_s: float) -> None:
        begun = self.outcome or self.negotiation
        if self.settings.live or (begun and now_s < self._last_call_s):
            self._plan_s = min(self._plan_s, now_s + self.settings.gather_s)

    def _negotiate(self, now_s: float) -> None:
        self._plan_s = math.inf
        evs = self.roster.evs.values()
        for ev in evs:
            if not ev.declared.shape_w and ev.offer is None:
                self.roster.offer(ev, Verdict.GRANTED)
        movers = [ev for ev in evs if self._may_move(ev, now_s)]
        if not movers and (self.settings.live or self.outcome):
            return
        self.negotiations += 1
        self.roster.issued += 1
        expecting = self.settings.live and self.settings.expect_arrivals
        self.negotiation = Negotiation(
            self.roster.issued,
            draws.derive(self._seed, self.negotiations),
            self.settings,
            self.roster,
            movers,
            self.forecast,
            self.outlook,
            self._arrivals.expected_w(self.outlook.grid) if expecting else 0.0,
            now_s,
        )
        self._stale.update(self.negotiation.seats)

    def _may_move(self, ev: EvRecord, now_s: float) -> bool:
        declared, grid = ev.declared, self.outlook.grid
        if not self.settings.live:
            return ev.wants_start and not ev.refusal
        if ev.session is None or ev.wants_start:
            return ev.session is not None
        if declared.start_s is None or declared.pinned or not ev.acknowledged:
            return False
        slot = grid.floor(declared.start_s)
        on_grid = (
            grid.time_s(slot) == declared.start_s and slot + len(declared.shape_w) <= grid.slots
        )
        return (
            on_grid and bool(declared.shape_w) and declared.start_s >= now_s + self.settings.lead_s
        )

    def _committed(self, commit: Commit, now_s: float) -> None:
        if not self.settings.live:
            self._unsaved.outcome = self.outcome
            self._finish_s = now_s + self.settings.acknowledge_timeout_s
            self._last_call_s = min(self._last_call_s, self._finish_s)
        elif commit.overtaken:
            self._plan_soon(now_s)
        elif commit.unanswered:
            self._plan_s = min(self._plan_s, now_s + RETRY_SILENT_S)

    def _follow_roster(self, now_s: float) -> None:
        roster = self.roster
        if roster.returned:
            choices = [Choice(m, m.declared, s) for m, s in roster.returned if m.wants_start]
            Commit(choices, roster, self.settings).grant(self.outlook, now_s)
            roster.returned.clear()
        if self.settings.live:
            for ev in roster.departed:
                self._arrivals.record(ev, self.outlook.grid, now_s)
        roster.departed.clear()

    def _roll(self, now_s: float) -> None:
        """Move the horizon on, forget the EVs that are over, and try those that wait again."""
        grid = self.outlook.grid.rolled_to(now_s)
        self.outlook = self.forecast.on(grid)
        self._arrivals.forget_old(now_s)
        for ev in list(self.roster.evs.values()):
            if starts_s := ev.possible_starts_s():
                over = grid.ceil(max(starts_s)) + len(ev.declared.shape_w) < 0
            else:
                over = ev.session is None
            if over:
                self.roster.remove(ev)
            elif ev.wants_start or self._last_chance(ev, now_s):
                self._plan_s = now_s

    def _last_chance(self, ev: EvRecord, now_s: float) -> bool:
        """Whether it is about to be past moving. Those it made way for may not have come."""
        ahead_s = (ev.start_s or math.inf) - now_s - self.settings.lead_s
        return self.settings.expect_arrivals and 0 <= ahead_s < self.outlook.grid.slot_s
