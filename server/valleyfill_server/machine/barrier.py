"""Whom a round waits for. Timeouts and dropouts end here: the maths sees only missing answers."""

from collections import Counter
from collections.abc import Iterable

from valleyfill_server.machine.roster import Session

MOST_MISSES = 3
"""A session that misses this many rounds in a row still gets each round, but is not waited for."""
SECOND_CHANCES = 2
"""How often in one negotiation a late answer makes the barrier wait for such a session again."""


class Barrier:
    def __init__(self, timeout_s: float) -> None:
        self._timeout_s = timeout_s
        self._chances: Counter[Session] = Counter()
        self._asked: set[Session] = set()
        self._awaited: set[Session] = set()
        self.deadline_s = 0.0

    @staticmethod
    def waits_for(session: Session) -> bool:
        return session.misses < MOST_MISSES

    def begin(self, sessions: Iterable[Session], now_s: float) -> None:
        self._asked = set(sessions)
        self._awaited = set(filter(self.waits_for, self._asked))
        self.deadline_s = now_s + self._timeout_s

    def expects(self, session: Session) -> bool:
        return session in self._asked

    def arrive(self, session: Session) -> None:
        self._excuse(session)
        session.misses = 0

    def give_up_on(self, session: Session) -> None:
        self._excuse(session)
        session.misses = MOST_MISSES

    def hand_over(self, old: Session, new: Session) -> None:
        """Ask the new session in place of the old, by the same deadline."""
        for sessions in (self._asked, self._awaited):
            if old in sessions:
                sessions.add(new)
        self._excuse(old)

    def give_chance(self, session: Session) -> None:
        if not self.waits_for(session) and self._chances[session] < SECOND_CHANCES:
            self._chances[session] += 1
            session.misses = MOST_MISSES - 1

    def is_over(self, now_s: float) -> bool:
        clock_stepped_back = now_s < self.deadline_s - 2 * self._timeout_s
        return not self._awaited or now_s >= self.deadline_s or clock_stepped_back

    def end(self) -> int:
        """Count a miss against each session that is still awaited. Gives their number."""
        for session in self._awaited:
            session.misses += 1
        return len(self._awaited)

    def _excuse(self, session: Session) -> None:
        self._asked.discard(session)
        self._awaited.discard(session)
