"""One negotiation: the rounds in which some EVs choose starts while all other load stands still."""

import math
from bisect import bisect_left
from dataclasses import dataclass

import numpy as np

from valleyfill_core import draws
from valleyfill_core.arrays import Bools, Floats, Ints
from valleyfill_core.shape import Shape, Shapes
from valleyfill_core.signal import NO_ROOM, NO_START, Answers
from valleyfill_core.transformer.book import Book
from valleyfill_core.transformer.certificate import Certificate
from valleyfill_core.transformer.dsc import Dsc, escape_probability
from valleyfill_core.transformer.guarded import Guarded
from valleyfill_core.transformer.shed import shed, to_shed
from valleyfill_protos.messages import Answer, Declaration, ProtocolError, Round
from valleyfill_server.machine import footprint
from valleyfill_server.machine.barrier import Barrier
from valleyfill_server.machine.commit import Choice, stands
from valleyfill_server.machine.forecast import Forecast, Outlook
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
        outlook: Outlook,
        expected_w: Floats | float,
        now_s: float,
    ) -> None:
        self._name, self._seed, self._settings, self._roster = name, seed, settings, roster
        self._grid = grid = outlook.grid
        self._earliest = max(0, grid.ceil(now_s)) if settings.live else 0
        # Rows go by id, so that neither the order of arrival nor the gateways affect the result.
        self._evs = sorted(movers, key=lambda ev: ev.declared.ev_id)
        self._declarations = [ev.declared for ev in self._evs]

        moving = set(movers)
        others = [ev for ev in roster.evs.values() if ev not in moving]
        self._fixed = sum(ev.start_s is not None for ev in others)
        shapes, self._urgent = self._shapes(now_s)
        fixed_w = footprint.load_w(others, grid)
        room_w = outlook.room_w()
        if room_w is not None:
            room_w = np.maximum(0, room_w - footprint.reserved_w(others, grid))
        held = [footprint.slot_of(declared, grid) for declared in self._declarations]
        cost = forecast.cost(outlook, footprint.mean_kw(roster.evs.values(), grid))
        base_w = outlook.base_kw * 1000 + fixed_w + expected_w
        self._book = Book(shapes, base_w, cost, room_w, np.array(held, dtype=np.int64))

        self._granted = np.array([d.start_s is not None for d in self._declarations], dtype=bool)
        self._random = np.random.default_rng(seed)
        self._method = (
            Guarded(self._book, self._granted, self._random, patience=settings.most_rounds // 4)
            if settings.method == "guarded"
            else Dsc(self._book, remark_4=settings.method == "dsc-remark4")
        )
        self._certificate = Certificate(self._book)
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

    def accepted(self, seat: Seat) -> Ints:
        return self._book.starts[seat.rows]

    def answer(self, session: Session, answer: Answer, now_s: float) -> bool:
        """Take an answer. False if it is late or a repeat, which does no harm."""
        current = (answer.negotiation, answer.round) == (self._name, self.round.number)
        if answer.negotiation == self._name and answer.round > self.round.number:
            raise ProtocolError(f"round {answer.round} has not begun")
        if not (current and self.barrier.expects(session)):
            self.barrier.give_chance(session)
            return False
        rows = self.seats[session].rows
        if len(answer.starts) != len(rows):
            raise ProtocolError(f"{len(answer.starts)} proposals for {len(rows)} EVs")
        starts = np.array([answer.starts, answer.cheapest])
        outside = (starts < self._earliest) | (starts > self._latest[rows])
        if (outside & (starts >= 0)).any():
            raise ProtocolError("a start lies outside the horizon")
        self.barrier.arrive(session, now_s)
        self._answers.starts[rows] = answer.starts
        self._answers.stay[rows] = answer.stay
        self._answers.cheapest[rows] = answer.cheapest
        self._heard[rows] = True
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
        self._parted |= self._urgent >= 0
        return bool(prompt) or bool((self._urgent >= 0).any())

    def end_round(self, now_s: float) -> bool:
        """Close the round and begin the next. False if there is none."""
        timeouts = self.barrier.end()
        self._seat()
        answers, before = self._answers, self._book.starts
        answers.starts[~self._present | self._parted] = NO_START
        if self._book.room_w is None:
            answers.starts[answers.starts == NO_ROOM] = NO_START
        self._proposed |= answers.starts != NO_START
        self._method.step(answers)

        awaited = self._awaited()
        bound = self._certificate.record(answers.cheapest, awaited & ~self._heard)
        objective = self._book.objective()
        if bound is not None and bound > objective:  # Rounding, or a load that breaks the limit.
            bound = objective if math.isclose(bound, objective) else None
        self.records.append(
            RoundRecord(
                self.round.number,
                objective,
                bound,
                escape_probability(answers.stay[answers.starts >= 0]),
                int((self._book.starts != before).sum()),
                int((self._book.starts >= 0).sum()),
                timeouts,
                now_s - self._began_s,
                tuple((self._book.total_w / 1000).tolist()),
            )
        )
        abstained = self._heard & (answers.starts == NO_START)
        undecided = awaited & ~abstained & ~self._method.content
        if not undecided.any() or self.round.number >= self._settings.most_rounds:
            return False
        self._begin_round(now_s)
        return True

    def conclude(self) -> tuple[list[Choice], Outcome]:
        book = self._book
        overloading = to_shed(book, self._granted, self._random.random(len(self._granted)))
        shed(book, overloading)
        bound, silent = self._certificate.conclude()
        outcome = Outcome(
            tuple(self.records),
            bool(self._method.content[self._present].all()) and not len(overloading),
            book.objective(),
            # Where the bound is tight, rounding can put it a hair above the objective.
            None if bound is None else min(bound, book.objective()),
            silent + self._fixed,
            tuple((book.total_w / 1000).tolist()),
        )
        choices = [
            Choice(ev, declared, self._start_s(declared, start), proposed)
            for ev, declared, start, proposed, parted in zip(
                self._evs,
                self._declarations,
                book.starts.tolist(),
                self._proposed.tolist(),
                self._parted.tolist(),
                strict=True,
            )
            if not parted
        ]
        return choices, outcome

    def _is_urgent(self, declared: Declaration) -> bool:
        return self._settings.live and declared.urgent_s is not None and declared.start_s is None

    def _start_s(self, declared: Declaration, start: int) -> float | None:
        if start < 0:
            return None
        return declared.urgent_s if self._is_urgent(declared) else float(self._grid.time_s(start))

    def _shapes(self, now_s: float) -> tuple[Shapes, Ints]:
        """The movers' shapes, and the one start of each that is urgent."""
        shapes = [Shape(declared.shape_w, declared.peak_w) for declared in self._declarations]
        urgent = np.full(len(shapes), NO_START)
        for row, declared in enumerate(self._declarations):
            if self._is_urgent(declared):
                start_s = min(max(now_s, declared.urgent_s or 0), self._grid.end_s - 1)
                urgent[row], shapes[row] = footprint.footprint(declared, start_s, self._grid)
        packed = Shapes(shapes)
        self._latest = self._grid.slots - packed.lengths
        return packed, urgent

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
            if owner and self._present[row] and self._urgent[row] < 0:
                rows.setdefault(owner, []).append(row)
        shed(self._book, np.flatnonzero(~self._present))
        self.seats = {
            session: Seat(np.array(own), [self._declarations[row].ev_id for row in own])
            for session, own in rows.items()
        }

    def _awaited(self) -> Bools:
        awaited = self._present & ~self._parted & (self._urgent >= 0)
        seats = [seat.rows for session, seat in self.seats.items() if Barrier.waits_for(session)]
        if seats:
            awaited[np.concatenate(seats)] = True
        return awaited

    def _begin_round(self, now_s: float) -> None:
        number, signal, grid = len(self.records) + 1, self._method.signal(), self._grid
        self.round = Round(
            self._name,
            number,
            (grid.origin_s, grid.slot_s, grid.slots),
            self._earliest,
            signal.load_w,
            signal.crowd,
            signal.headroom_w,
            signal.surcharge_w,
            self._certificate.probe,
            signal.remark_4,
            None if self._settings.seed is None else draws.derive(self._seed, number),
        )
        # An urgent EV has only one start, so nobody needs to ask it.
        self._heard = self._urgent >= 0
        stay = (self._urgent == self._book.starts).astype(float)
        self._answers = Answers(self._urgent.copy(), stay, self._urgent.copy())
        self._began_s = now_s
        self.barrier.begin(self.seats, now_s)
