"""Whom a round waits for. Timeouts and dropouts end here: the maths sees only missing answers."""

from collections import Counter
from collections.abc import Iterable

from valleyfill_server.machine.roster import Session

MOST_MISSES = 3
"""A session that misses this many rounds in a row still gets each round, but is not waited for."""
SECOND_CHANCES = 2
"""How often in one negotiation a late answer makes the barrier wait for such a session again."""
LONGEST_ROUND_S = 600.0
"""For a gateway that is slow and not silent."""
SIGN_OF_LIFE_S = 5.0
"""How long a gateway's word that it is working holds."""
PACES = 3
"""A gateway that has been late gets this many times as long as it then took."""
STALL_S = 0.25
"""Answers come closer together than this, unless somebody is holding up the round."""
LAG_S = 1.0
"""How much stalling a negotiation may add up before a newcomer stops waiting for it."""


class Barrier:
    def __init__(self, timeout_s: float) -> None:
        self._timeout_s = timeout_s
        self._chances: Counter[Session] = Counter()
        self._asked: set[Session] = set()
        self._awaited: set[Session] = set()
        self._extended_s: dict[Session, float] = {}
        self._began_s = self._heard_s = self._lag_s = 0.0

    @property
    def overdue_s(self) -> float:
        """When the round ends, unless a slow gateway keeps it open."""
        return self._began_s + self._timeout_s

    @property
    def deadline_s(self) -> float:
        latest_s = min(max(self._extended_s.values(), default=0), self._began_s + LONGEST_ROUND_S)
        return max(self.overdue_s, latest_s)

    @property
    def stalled_s(self) -> float:
        """When the negotiation counts as held up, unless an answer comes first."""
        return self._heard_s + max(STALL_S, LAG_S - self._lag_s)

    @staticmethod
    def waits_for(session: Session) -> bool:
        return session.misses < MOST_MISSES

    def begin(self, sessions: Iterable[Session], now_s: float) -> None:
        self._asked = set(sessions)
        self._awaited = set(filter(self.waits_for, self._asked))
        self._began_s = self._heard_s = now_s
        self._extended_s = {s: now_s + PACES * s.pace_s for s in self._awaited if s.pace_s}
        for session in self._asked:
            if session.asked_s is None:
                session.asked_s = now_s

    def expects(self, session: Session) -> bool:
        return session in self._asked

    def awaits(self, session: Session) -> bool:
        return session in self._awaited

    def arrive(self, session: Session, now_s: float) -> None:
        self.excuse(session)
        if session.pace_s:
            session.pace_s = max(now_s - self._began_s, session.pace_s / 2)
        session.misses, session.asked_s = 0, None
        if now_s - self._heard_s >= STALL_S:
            self._lag_s += now_s - self._heard_s
        self._heard_s = now_s

    def extend(self, session: Session, now_s: float) -> None:
        """It has shown that it is at work."""
        if session in self._awaited:
            self._extended_s[session] = now_s + max(SIGN_OF_LIFE_S, PACES * session.pace_s)

    def give_up_on(self, session: Session) -> None:
        self.excuse(session)
        session.misses = MOST_MISSES

    def hand_over(self, old: Session, new: Session) -> None:
        """Ask the new session in place of the old, by the same deadline."""
        for sessions in (self._asked, self._awaited):
            if old in sessions:
                sessions.add(new)
        self.excuse(old)

    def give_chance(self, session: Session) -> None:
        if not self.waits_for(session) and self._chances[session] < SECOND_CHANCES:
            self._chances[session] += 1
            session.misses = MOST_MISSES - 1

    def is_over(self, now_s: float) -> bool:
        return not self._awaited or now_s >= self.deadline_s

    def end(self) -> int:
        """Count a miss against each session that is still awaited. Gives their number."""
        for session in self._awaited:
            session.misses += 1
        return len(self._awaited)

    def excuse(self, session: Session) -> None:
        self._asked.discard(session)
        self._awaited.discard(session)
        self._extended_s.pop(session, None)
