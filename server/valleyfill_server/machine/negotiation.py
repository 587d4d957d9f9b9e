"""One negotiation: the rounds in which some EVs choose plans while all other load stands still."""

import math
from bisect import bisect_left
from dataclasses import dataclass
from itertools import compress

import numpy as np

from valleyfill_core import draws
from valleyfill_core.arrays import Bools, Floats, Ints
from valleyfill_core.limits import Limits
from valleyfill_core.signal import NO_ROOM, NO_START
from valleyfill_core.transformer.book import Book
from valleyfill_core.transformer.ceiling import Ceiling
from valleyfill_core.transformer.certificate import Certificate
from valleyfill_core.transformer.dsc import Dsc, escape_probability
from valleyfill_core.transformer.guarded import Guarded
from valleyfill_core.transformer.shed import enforce, shed
from valleyfill_core.wiring import Place
from valleyfill_protos.messages import Answer, Places, Profiles, ProtocolError, Round
from valleyfill_server.machine import footprint
from valleyfill_server.machine.barrier import Barrier
from valleyfill_server.machine.call import Call
from valleyfill_server.machine.cause import Cause
from valleyfill_server.machine.commit import Choice, stands
from valleyfill_server.machine.entries import Ballot, Entries
from valleyfill_server.machine.forecast import Forecast
from valleyfill_server.machine.ledger import Ledger
from valleyfill_server.machine.outcome import Outcome, RoundRecord
from valleyfill_server.machine.roster import EvRecord, Roster, Session
from valleyfill_server.machine.settings import Settings


@dataclass(frozen=True, slots=True)
class Seat:
    """The EVs that one session answers for in a round."""

    rows: Ints
    ev_ids: list[str]


class Negotiation:
    def __init__(
        self,
        name: int,
        seed: int,
        settings: Settings,
        roster: Roster,
        movers: list[EvRecord],
        forecast: Forecast,
        ledger: Ledger,
        expected_w: Floats | float,
        now_s: float,
        cause: Cause,
    ) -> None:
        self._name, self._seed, self._settings, self._roster = name, seed, settings, roster
        outlook = ledger.outlook
        self._grid = grid = outlook.grid
        # Rows go by id, so that neither the order of arrival nor the gateways affect the result.
        self._evs = sorted(movers, key=lambda ev: ev.declared.ev_id)
        self._declarations = [ev.declared for ev in self._evs]
        self._entries = entries = Entries(
            self._declarations, grid, now_s if settings.live else None
        )

        moving = set(movers)
        others = [ev for ev in roster.evs.values() if ev not in moving]
        self._fixed = sum(ev.start_s is not None for ev in others)
        self._places, limits = _limits(ledger, self._evs, entries.shapes.peaks_w)
        cost = forecast.cost(outlook, footprint.mean_kw(roster.evs.values(), grid))
        base_w = outlook.base_kw * 1000 + footprint.load_w(others, grid) + expected_w
        self._book = book = Book(
            entries.shapes,
            base_w,
            cost,
            limits,
            entries.held,
            entries.throttles,
            1 - entries.past,
            self._places,
        )
        self._forced = book.overloading()

        self._granted = np.array([d.start_s is not None for d in self._declarations], dtype=bool)
        self._random = np.random.default_rng(seed)
        settled, refused = False, np.zeros(len(movers), dtype=bool)
        if settings.live:
            settled = not (cause.has_news or any(ev.is_new for ev in movers))
            refused[:] = [not cause.frees_room and ev.refusal is not None for ev in self._evs]
        self._method = (
            Guarded(book, self._granted, self._random, settings.search_rounds, settled, refused)
            if settings.method == "guarded"
            else Dsc(book, remark_4=settings.method == "dsc-remark4")
        )
        self._certificate = None if settings.is_rehearsal else Certificate(book)
        is_whole = not (settings.live or any(ev.declared.wants_energy for ev in others))
        self._ceiling = Ceiling(book) if limits and is_whole else None
        self._present = np.ones(len(movers), dtype=bool)
        self._parted = np.zeros(len(movers), dtype=bool)
        self.is_aside = False
        """Whether it has been left to its slow gateways."""
        self._proposed = np.zeros(len(movers), dtype=bool)
        self._owners: list[Session | None] = [ev.session for ev in self._evs]
        self._seated_version = -1
        self.seats: dict[Session, Seat] = {}
        self.records: list[RoundRecord] = []
        self.barrier = Barrier(settings.round_timeout_s)
        for session in {ev.session for ev in movers if ev.wants_start and ev.session}:
            self.barrier.give_chance(session)
        self._seat()
        self._begin_round(now_s)

    def asked(self, seat: Seat) -> tuple[Round, Places | None]:
        return self._call.at(self._places[seat.rows])

    def accepted(self, seat: Seat) -> tuple[Ints, Profiles | None]:
        plans, throttled = self._book.plans, self._entries.throttled[seat.rows]
        if not np.count_nonzero(throttled):
            return plans.starts[seat.rows], None
        held = throttled & (plans.starts[seat.rows] >= 0)
        means = plans.means.take(seat.rows[held])
        return plans.starts[seat.rows], Profiles(
            plans.means.lengths[seat.rows] * held, means.flat_w
        )

    def answer(self, session: Session, answer: Answer, now_s: float) -> bool:
        """Take an answer. False if it is late or a repeat, which does no harm."""
        current = (answer.negotiation, answer.round) == (self._name, self.round.number)
        if answer.negotiation == self._name and answer.round > self.round.number:
            raise ProtocolError(f"round {answer.round} has not begun")
        if not (current and self.barrier.expects(session)):
            self.barrier.give_chance(session)
            return False
        rows = self.seats[session].rows
        answer = self._entries.checked(
            rows, answer, lambda row: self._evs[row].declared != self._declarations[row]
        )
        self.barrier.arrive(session, now_s)
        self._ballot.add(rows, answer)
        return True

    def rejoin(self, session: Session) -> None:
        """Give the open round to a session that has taken over all the EVs of a closed one."""
        if session in self.seats or not session.evs:
            return
        row = bisect_left(self._declarations, next(iter(session.evs)), key=lambda v: v.ev_id)
        old = self._owners[row] if row < len(self._owners) else None
        if old is None or old.is_open or not self.barrier.expects(old):
            return
        if all(self._evs[row].session is session for row in self.seats[old].rows.tolist()):
            self.seats[session] = self.seats.pop(old)
            self.barrier.hand_over(old, session)

    def set_aside(self) -> bool:
        """Go on with only the gateways that it waits for. True if that lets any others go.

        The load of those stays in the book as it stands, and they get no choice from it.
        """
        self.is_aside = True
        prompt = [session for session in self.seats if not self.barrier.awaits(session)]
        for session in prompt:
            self._parted[self.seats.pop(session).rows] = True
            self.barrier.excuse(session)
        self._parted |= self._entries.urgent >= 0
        return bool(prompt) or bool((self._entries.urgent >= 0).any())

    def end_round(self, now_s: float) -> bool:
        """Close the round and begin the next. False if there is none."""
        timeouts = self.barrier.end()
        self._seat()
        answers, before = self._ballot.answers(self._present & ~self._parted), self._book.plans
        if self._book.limits is None:
            answers.starts[answers.starts == NO_ROOM] = NO_START
        self._proposed |= answers.starts != NO_START
        self._method.step(answers)
        self._shed_absent()

        awaited, heard = self._awaited(), self._ballot.heard
        if self._ceiling:
            self._ceiling.record(answers.in_cut)
        certificate = self._certificate
        bound = certificate.record(answers, before, awaited & ~heard) if certificate else None
        objective = self._book.objective()
        if bound is not None and bound > objective:  # Rounding, or a load that breaks the limit.
            bound = objective if math.isclose(bound, objective) else None
        self.records.append(
            RoundRecord(
                self.round.number,
                objective,
                bound,
                escape_probability(answers.stay[answers.starts >= 0]),
                int(self._book.plans.differ(before).sum()),
                int((self._book.starts >= 0).sum()),
                timeouts,
                now_s - self._began_s,
                tuple((self._book.total_w / 1000).tolist()),
            )
        )
        abstained = heard & (answers.starts == NO_START)
        undecided = awaited & ~abstained & ~self._method.content
        if self._method.is_spent and not (awaited & ~heard).any():
            return False
        if not undecided.any() or self.round.number >= self._settings.most_rounds:
            return False
        self._begin_round(now_s)
        return True

    def conclude(self) -> tuple[list[Choice], Outcome]:
        book = self._book
        self._method.conclude()
        self._shed_absent()
        within_limits = not book.overloading().any()
        enforce(book, self._granted, self._random.random(len(self._granted)))
        bound, silent = self._certificate.conclude() if self._certificate else (None, 0)
        outcome = Outcome(
            tuple(self.records),
            bool(self._method.content[self._present].all()) and within_limits,
            book.objective(),
            # Where the bound is tight, rounding can put it a hair above the objective.
            None if bound is None else min(bound, book.objective()),
            silent + self._fixed,
            tuple((book.total_w / 1000).tolist()),
            self._ceiling.energy * self._grid.slot_hours / 1000 if self._ceiling else None,
        )
        columns = self._entries.charges(book.plans), self._proposed.tolist(), self._forced.tolist()
        choices = map(Choice, self._evs, self._declarations, *columns)
        return list(compress(choices, (~self._parted).tolist())), outcome

    def _seat(self) -> None:
        """Follow the roster: drop the EVs that have changed, and find who speaks for the rest."""
        if self._seated_version == self._roster.version:
            return
        self._seated_version = self._roster.version
        rows: dict[Session, list[int]] = {}
        for row, (ev, declared) in enumerate(zip(self._evs, self._declarations, strict=True)):
            self._present[row] = self._present[row] and stands(self._roster, ev, declared)
            if self.is_aside and (self._parted[row] or ev.session is not self._owners[row]):
                self._parted[row] = True
                continue
            # A closed session keeps its seat, so that its gateway can come back to it.
            owner = self._owners[row] = ev.session or self._owners[row]
            if owner and self._present[row] and self._entries.urgent[row] < 0:
                rows.setdefault(owner, []).append(row)
        self._shed_absent()
        self.seats = {
            session: Seat(np.array(own), [self._declarations[row].ev_id for row in own])
            for session, own in rows.items()
        }

    def _shed_absent(self) -> None:
        """Also after the method has gone back to plans from before they left."""
        shed(self._book, np.flatnonzero(~self._present & (self._book.starts >= 0)))

    def _awaited(self) -> Bools:
        awaited = self._present & ~self._parted & (self._entries.urgent >= 0)
        seats = [seat.rows for session, seat in self.seats.items() if Barrier.waits_for(session)]
        if seats:
            awaited[np.concatenate(seats)] = True
        return awaited

    def _begin_round(self, now_s: float) -> None:
        number, signal, grid = len(self.records) + 1, self._method.signal(), self._grid
        cut = self._ceiling.cut(self._method.surcharge) if self._ceiling else None
        self.round = Round(
            self._name,
            number,
            (grid.origin_s, grid.slot_s, grid.slots),
            self._entries.earliest,
            signal.load_w,
            signal.crowd,
            None,
            None,
            self._certificate.probe if self._certificate else None,
            signal.remark_4,
            None if self._settings.seed is None else draws.derive(self._seed, number),
            signal.worth_w,
            self._entries.past,
        )
        self._call = Call(self.round, signal.headroom_w, signal.surcharge_w, cut)
        self._ballot = Ballot(self._entries, self._book.starts)
        self._began_s = now_s
        self.barrier.begin(self.seats, now_s)


def _limits(ledger: Ledger, evs: list[EvRecord], peaks_w: Floats) -> tuple[Ints, Limits | None]:
    """The number of each EV's place, and what the limits leave these EVs."""
    numbers: dict[Place, int] = {}
    of = [numbers.setdefault(ledger.place(ev.declared), len(numbers)) for ev in evs]
    places = np.array(of, dtype=np.int64)
    if (headroom_w := ledger.headroom_w(without=evs)) is None:
        return places, None
    most_w = dict(zip(numbers, np.bincount(places, peaks_w).tolist(), strict=True))
    return places, ledger.ratings.limits(headroom_w, most_w)
