"""When to negotiate, and with whom. The phases are

    waiting or idle ──▶ negotiating ──▶ committing ──▶ idle ──▶ finished (a fixed horizon only)

Round the clock, a negotiation that slow gateways hold up is set aside. It goes on with them alone,
at their pace, while everybody else begins anew. A gateway is in one negotiation at a time.
"""

import math
from collections import Counter, deque
from random import Random

from valleyfill_core import draws
from valleyfill_core.grid import Grid
from valleyfill_protos.messages import Reply, Verdict
from valleyfill_server.machine.arrivals import Arrivals
from valleyfill_server.machine.cause import Cause
from valleyfill_server.machine.commit import Choice, Commit
from valleyfill_server.machine.forecast import Forecast
from valleyfill_server.machine.ledger import Ledger
from valleyfill_server.machine.movers import Movers
from valleyfill_server.machine.negotiation import Negotiation
from valleyfill_server.machine.outcome import Outcome, RoundRecord
from valleyfill_server.machine.roster import EvRecord, Roster, Session
from valleyfill_server.machine.settings import Settings

RETRY_SILENT_S = 20.0
MOST_ASIDE = 8
MOST_REPEATS = 5
"""Of a negotiation whose choices can't all be granted. Without news, it may never do better."""
PACE_GROWTH = 4
"""One long silence, as of a process that was stopped, is not yet a gateway's pace."""


class Agenda:
    """`outcome` is that of a fixed horizon which an earlier transformer has committed."""

    def __init__(
        self,
        settings: Settings,
        roster: Roster,
        arrivals: Arrivals,
        seed: int,
        outcome: Outcome | None,
        now_s: float,
    ) -> None:
        self._settings, self._roster, self._arrivals, self._seed = settings, roster, arrivals, seed
        self.negotiation: Negotiation | None = None
        self.aside: list[Negotiation] = []
        self.commit: Commit | None = None
        self.outcome = outcome
        self.committed: Outcome | None = None
        """The outcome of a fixed horizon, once its offers are made."""
        self.finished = False
        self.news: deque[RoundRecord | Outcome] = deque(maxlen=1000)
        self.negotiations = self.rounds = 0
        self._now_s = now_s
        self._unchecked = self._crowded_out = False
        self._cause, self._last_reach = Cause(), 0.0
        self._overtaken = Counter[bool]()
        """How many commits in a row since the last news, by whether they were slow."""
        self._resumed = outcome is not None
        self.plan_s = math.inf
        """When the next negotiation begins."""
        if not (settings.live or self._resumed):
            self.plan_s = now_s + settings.join_timeout_s
        # For a fixed horizon: the last time at which one may begin, and when it all ends.
        self._last_call_s = now_s + settings.acknowledge_timeout_s if self._resumed else math.inf
        self._finish_s = math.inf if settings.live else self._last_call_s

    @property
    def under_way(self) -> list[Negotiation]:
        return [self.negotiation, *self.aside] if self.negotiation else self.aside

    @property
    def is_busy(self) -> bool:
        return bool(self.negotiation or self.commit)

    @property
    def due_s(self) -> float:
        if self.commit:
            return self.commit.deadline_s
        times_s = [negotiation.barrier.deadline_s for negotiation in self.under_way]
        if not self.negotiation:
            return min(self.plan_s, self._finish_s, *times_s)
        if self._settings.live:
            barrier = self.negotiation.barrier
            times_s += [t for t in (barrier.stalled_s, barrier.overdue_s) if t > self._now_s]
        return min(times_s)

    def expecting(self, session: Session) -> Negotiation | None:
        """The one whose open round the session has yet to answer."""
        for negotiation in self.under_way:
            if negotiation.barrier.expects(session):
                return negotiation
        return None

    def plan_at(self, time_s: float) -> None:
        """With every EV that can move."""
        self.plan_s, self._cause.reach = min(self.plan_s, time_s), math.inf

    def plan_soon(self, now_s: float) -> None:
        """Something has changed, so the room may have to be shared out anew."""
        self._cause.add_general()
        self._overtaken.clear()
        self._gather(now_s)

    def plan_for(self, evs: list[EvRecord], grid: Grid, now_s: float) -> None:
        """These have news."""
        if self._settings.live:
            self._cause.add(evs, grid)
            self._overtaken.clear()
        self._gather(now_s)

    def check_limit(self) -> None:
        """As soon as no negotiation is under way."""
        self._unchecked = True

    def receive(self, session: Session, reply: Reply, now_s: float) -> bool:
        """True if it was an answer in time."""
        if reply.update and self.negotiation:
            self.negotiation.rejoin(session)
        negotiation = self.expecting(session) or self.negotiation
        if reply.working and negotiation:
            negotiation.barrier.extend(session, now_s)
        if not reply.answer:
            return False
        if negotiation and negotiation.answer(session, reply.answer, now_s):
            return True
        took_s = 0 if session.asked_s is None else now_s - session.asked_s
        if self._settings.live and took_s >= self._settings.round_timeout_s:
            # It is slow and not gone, so it is asked again and given the time.
            longest_s = PACE_GROWTH * max(session.pace_s, self._settings.round_timeout_s)
            session.pace_s, session.asked_s = min(took_s, longest_s), None
            if negotiation and negotiation.barrier.expects(session):
                session.asked_s = now_s
                negotiation.barrier.extend(session, now_s)
            elif any(ev.is_new for ev in session.evs.values()):
                self.plan_soon(now_s)
        return False

    def lose(self, session: Session) -> None:
        for negotiation in self.under_way if self._settings.live else ():
            negotiation.barrier.give_up_on(session)  # Its EVs can join the next one.

    def abandon(self) -> None:
        """Drop all that is under way. Each EV that is linked anew calls for what it needs."""
        self.negotiation, self.aside, self.commit, self.plan_s = None, [], None, math.inf

    def advance(self, forecast: Forecast, ledger: Ledger, now_s: float) -> None:
        self._now_s = now_s
        while self._step(forecast, ledger, now_s):
            pass

    def _gather(self, now_s: float) -> None:
        begun = self.outcome or self.negotiation
        if self._settings.live or (begun and now_s < self._last_call_s):
            self.plan_s = min(self.plan_s, now_s + self._settings.gather_s)

    def _step(self, forecast: Forecast, ledger: Ledger, now_s: float) -> bool:
        """Make one transition, if one is due."""
        if commit := self.commit:
            if not commit.advance(ledger, now_s):
                return False
            self.commit = None
            self._committed(commit, now_s)
        elif due := next((each for each in self.under_way if each.barrier.is_over(now_s)), None):
            self._end_round(due, now_s)
        elif negotiation := self.negotiation:
            if not self._is_held_up(negotiation, now_s):
                return False
            if negotiation.set_aside():
                self.plan_at(now_s)
            self.negotiation = None
            self.aside.append(negotiation)
        elif now_s >= self.plan_s or self._all_have_joined():
            self._negotiate(forecast, ledger, now_s)
        elif self._unchecked:
            self._unchecked = False
            movers = Movers(self._settings, ledger, now_s)
            if ledger.overload_w().any() and any(map(movers.must_move, self._available())):
                self.plan_soon(now_s)
        else:
            settled = self.outcome and not self._roster.unacknowledged and not self._resumed
            idle = not self._settings.live and self.plan_s == math.inf
            self.finished = now_s >= self._finish_s or bool(idle and settled)
            return False
        return True

    def _all_have_joined(self) -> bool:
        expect = None if self._settings.live else self._settings.expect
        return not self.outcome and expect is not None and len(self._roster.evs) >= expect

    def _is_held_up(self, negotiation: Negotiation, now_s: float) -> bool:
        barrier = negotiation.barrier
        if not self._settings.live or len(self.aside) >= MOST_ASIDE:
            return False
        if now_s < barrier.stalled_s:
            return False
        return now_s >= barrier.overdue_s or any(
            ev.session and ev.is_new and (ev.is_urgent or not barrier.awaits(ev.session))
            for ev in self._available()
        )

    def _available(self) -> list[EvRecord]:
        engaged = {session for negotiation in self.aside for session in negotiation.seats}
        return [ev for ev in self._roster.evs.values() if ev.session not in engaged or ev.is_urgent]

    def _negotiate(self, forecast: Forecast, ledger: Ledger, now_s: float) -> None:
        settings, roster, outlook = self._settings, self._roster, ledger.outlook
        self.plan_s, cause, self._cause = math.inf, self._cause, Cause()
        for ev in roster.evs.values():
            if ev.offer is None and not ev.declared.wants_energy:
                roster.offer(ev, Verdict.GRANTED)
        movers = list(filter(Movers(settings, ledger, now_s).may_move, self._available()))
        if astray := {ev for ev in movers if outlook.network and ledger.fault(ev.declared)}:
            refused = [Choice(ev, ev.declared, None) for ev in movers if ev in astray]
            Commit(refused, roster, settings).turn_away(ledger, now_s)
            movers = [ev for ev in movers if ev not in astray]
        if not movers and (settings.live or self.outcome):
            return
        self.negotiations += 1
        roster.issued += 1
        seed, self._last_reach = draws.derive(self._seed, self.negotiations), cause.reach
        if settings.live:
            movers = cause.wakes(movers, Random(seed))
        expecting = settings.live and settings.expect_arrivals
        self.negotiation = Negotiation(
            roster.issued,
            seed,
            settings,
            roster,
            movers,
            forecast,
            ledger,
            self._arrivals.expected_w(outlook.grid) if expecting else 0.0,
            now_s,
            cause,
        )
        roster.stale.update(self.negotiation.seats)

    def _end_round(self, negotiation: Negotiation, now_s: float) -> None:
        goes_on = negotiation.end_round(now_s)
        self.rounds += 1
        self.news.append(negotiation.records[-1])
        if goes_on:
            self._roster.stale.update(negotiation.seats)
            return
        choices, self.outcome = negotiation.conclude()
        self.news.append(self.outcome)
        self.commit = Commit(choices, self._roster, self._settings, negotiation.is_aside)
        if negotiation.is_aside:
            self.aside.remove(negotiation)
            self._roster.stale.update(negotiation.seats)  # They have missed the news of the room.
        else:
            self.negotiation = None

    def _committed(self, commit: Commit, now_s: float) -> None:
        if not self._settings.live:
            self.committed = self.outcome
            self._finish_s = now_s + self._settings.acknowledge_timeout_s
            self._last_call_s = min(self._last_call_s, self._finish_s)
            return
        again = self._is_worth_repeating(commit)
        if commit.slow:
            # Its gateways may have news, and may be able to make way for those turned away.
            again |= self._crowded_out or (self._has_newcomer() and not commit.unanswered)
            self._unchecked, self._crowded_out = True, False
        else:
            self._crowded_out |= commit.turned_away and bool(self.aside)
        if again:
            self._cause.reach, self._cause.has_news = max(self._cause.reach, self._last_reach), True
            self._cause.frees_room |= commit.slow
            self._gather(now_s)
        elif commit.unanswered:
            self.plan_at(now_s + RETRY_SILENT_S)

    def _is_worth_repeating(self, commit: Commit) -> bool:
        """An EV is never left without an answer, nor a broken limit without a look."""
        self._overtaken[commit.slow] = (self._overtaken[commit.slow] + 1) * commit.overtaken
        if self._overtaken[commit.slow] <= MOST_REPEATS:
            return commit.overtaken
        self._unchecked = True
        return self._has_newcomer()

    def _has_newcomer(self) -> bool:
        return any(ev.is_new and ev.session for ev in self._available())
