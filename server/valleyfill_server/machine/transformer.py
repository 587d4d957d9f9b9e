"""The transformer as a plain state machine: no sockets, no files and no clock of its own.

Messages and the time go in. That time is the transformer's own clock, which runs steadily and steps
only when `keep_time` says so. A driver repeats these steps, again at `due_s` at the latest:

    now_s += transformer.keep_time(wall_s, now_s)
    transformer.advance(now_s)
    store.save(transformer.unsaved())       # if it keeps a store; on failure, skip the next line
    transformer.saved()
    for session in transformer.take_stale():
        send(transformer.view(session, now_s))

No view shows an offer, or confirms an update, before `saved`. So whatever a gateway has been told
survives a crash.
"""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice

from valleyfill_core.grid import Grid
from valleyfill_core.series import Daily, Series
from valleyfill_core.transformer.network import Network
from valleyfill_protos.limits import EVS_PER_MESSAGE
from valleyfill_protos.messages import Charge, Reply, View
from valleyfill_server.machine.agenda import Agenda
from valleyfill_server.machine.arrivals import Arrivals
from valleyfill_server.machine.commit import Choice, Commit
from valleyfill_server.machine.forecast import Forecast, Outlook, Part
from valleyfill_server.machine.layers import Layer, Layers, Source
from valleyfill_server.machine.ledger import Ledger
from valleyfill_server.machine.metering.meters import Metering, Meters
from valleyfill_server.machine.movers import Movers, is_over
from valleyfill_server.machine.outcome import Outcome, RoundRecord
from valleyfill_server.machine.roster import Roster, Session
from valleyfill_server.machine.settings import Settings
from valleyfill_server.machine.state import NetworkFiles, State
from valleyfill_server.machine.timekeeper import AGREE_S, Timekeeper

REPEAT_OFFERS_S = 5.0
REPEAT_EACH_OFFER_S = 1e-4
"""More time for each open offer, as repeats would only slow a server that is busy with them."""
TELL_ROOM_S = 2.0
TELL_EACH_ROOM_S = 1e-2
"""The least time between two broadcasts of the room, and more for each gateway."""
DOUBT_S = 600.0
"""For this long after its clock was set, it forgets nothing: the clock may be wrong."""


@dataclass
class _Unsaved:
    forecasts: dict[Part, Layers | None] = field(default_factory=dict)
    networks: dict[str, NetworkFiles | None] = field(default_factory=dict)
    outcome: Outcome | None = None
    """The last one that was saved."""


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
        metering: Metering | None = None,
    ) -> None:
        state = state or State()
        self.settings, self.timekeeper = settings, Timekeeper()
        # Numbers follow the clock, so that a server without a store does not repeat one either.
        issued = max(state.issued, int(now_s * 1e6))
        self.roster = Roster([ev for ev in state.evs.values() if ev], issued)
        loads_w = {time_s: load for time_s, load in state.arrivals.items() if load is not None}
        self._arrivals = Arrivals(loads_w, now_s if state.since_s is None else state.since_s)
        seed = entropy if settings.seed is None else settings.seed
        self.agenda = Agenda(settings, self.roster, self._arrivals, seed, state.outcome, now_s)

        self._unsaved = _Unsaved(dict.fromkeys(state.forecasts), dict.fromkeys(state.networks))
        self._saved_offers = issued
        self._repeat_s = self._tell_room_s = math.inf
        self._told_room_s, self._forget_s = -math.inf, now_s + DOUBT_S
        self._seen: tuple[Ledger, int] | None = None
        self._witnessed = False
        self.meters = Meters(metering or Metering(), state.histories, now_s)
        self.forecast = forecast.resumed(state.forecasts, now_s) if settings.live else forecast
        self._unsaved.forecasts.update(self.forecast.layers)
        self._look(grid.rolled_to(now_s) if settings.live else grid)

    @property
    def outlook(self) -> Outlook:
        return self.ledger.outlook

    @property
    def outcome(self) -> Outcome | None:
        return self.agenda.outcome

    @property
    def finished(self) -> bool:
        return self.agenda.finished

    @property
    def news(self) -> deque[RoundRecord | Outcome]:
        """Each round and each negotiation as it ends, for a driver to take."""
        return self.agenda.news

    @property
    def due_s(self) -> float:
        """When `advance` next has something to do, unless a message comes first."""
        if self.finished:
            return math.inf
        roll_s = self.outlook.grid.time_s(1) if self.settings.live else math.inf
        tell_room_s = math.inf if self.agenda.is_busy else self._tell_room_s
        agenda_s = math.inf if self._awaits_meters else self.agenda.due_s
        return min(agenda_s, roll_s, self._repeat_s, tell_room_s, self.meters.due_s)

    def open(self, name: str) -> Session:
        session = self.roster.open(name)
        self.roster.stale.add(session)
        return session

    def close(self, session: Session) -> None:
        if session.is_open:
            self.roster.close(session)
            self.ledger.forget(session)
            self.agenda.lose(session)

    def receive(self, session: Session, reply: Reply, now_s: float) -> bool:
        """Take in a reply, or raise `ProtocolError`. True if it was an answer in time."""
        if not session.is_open or self.finished:
            return False
        if update := reply.update:
            was, arrivals = session.clock, self.roster.arrivals
            if evs := self.roster.apply(session, update, now_s):
                self.agenda.plan_for(evs, self.outlook.grid, now_s)
            if self.roster.arrivals != arrivals:
                self.meters.give_back()
            dissents = session.clock and abs(session.clock.ahead_s) > AGREE_S
            self._witnessed |= bool(dissents) and session.clock != was
        return self.agenda.receive(session, reply, now_s)

    def set_given(self, part: Part, series: Series | Daily, source: Source, now_s: float) -> None:
        """Take a part from its file or flag, or raise `ValueError` and keep the forecast."""
        before = self.forecast.layers.get(part, Layers()).digest
        self._take(self.forecast.with_given(part, series, source, now_s))
        if self.forecast.layers[part].digest != before:
            self.agenda.plan_soon(now_s)

    def set_network(self, network: Network, now_s: float) -> None:
        self._take(replace(self.forecast, network=network))
        self.agenda.plan_soon(now_s)

    def keep_network(self, name: str, files: NetworkFiles) -> None:
        """Store what the network is made from. A stored one that is not kept anew is dropped."""
        self._unsaved.networks[name] = files

    def set_ordered(self, parts: Mapping[Part, tuple[Series, float]], now_s: float) -> None:
        """Take an operator's series, each with its end: all of them, or raise `ValueError`."""
        forecast = self.forecast
        for part, (series, until_s) in parts.items():
            begins_s = float(series.edges_s[0])
            # One that has begun holds for the whole of the present slot.
            from_s = -math.inf if begins_s <= now_s else begins_s
            forecast = forecast.with_order(part, Layer(series, None, from_s, until_s), now_s)
        self._take(forecast)
        self.agenda.plan_soon(now_s)

    def read_meter(self, circuit: str, kw: Sequence[float], now_s: float) -> None:
        """All the load there, as one number or three. Raises `ValueError` if it is neither."""
        self.meters.read(circuit, kw, self.roster.evs.values(), self.ledger, now_s)

    def keep_time(self, wall_s: float, now_s: float) -> int:
        """Look at the machine's clock. Gives by how much the transformer's steps, mostly 0.

        A step closes every session, so that no message of the old time counts in the new.
        """
        if not self.settings.live:
            return 0
        sessions, news, self._witnessed = self.roster.sessions.values(), self._witnessed, False
        if step_s := self.timekeeper.step_s(wall_s - now_s, now_s, sessions, news):
            now_s += step_s
            for session in list(sessions):
                self.close(session)
            self.roster.shift(step_s)
            self.meters.shift(step_s)
            self.agenda.abandon()
            self._repeat_s = self._tell_room_s = math.inf
            self._told_room_s, self._forget_s = -math.inf, now_s + DOUBT_S
            self._look(self.outlook.grid.rolled_to(now_s))
        return step_s

    def advance(self, now_s: float) -> None:
        if self.finished:
            return
        change = self.meters.advance(self.roster.evs.values(), self.ledger, now_s)
        if rolls := self.settings.live and self.outlook.grid.floor(now_s) != 0:
            self._roll(now_s)
        elif change:
            self._look(self.outlook.grid)
        if change < 0 or (rolls and self.meters.by_circuit and self._some_want_more()):
            self.agenda.plan_soon(now_s)
        self._follow_roster(now_s)
        self._follow_ledger(now_s)
        if not self._awaits_meters:
            self.agenda.advance(self.forecast, self.ledger, now_s)
        self._follow_ledger(now_s)
        self._repeat_offers(now_s)
        if now_s >= self._tell_room_s and not self.agenda.is_busy:
            self.roster.stale.update(self.roster.sessions.values())
            self._tell_room_s, self._told_room_s = math.inf, now_s

    def unsaved(self) -> State | None:
        """What has changed since `saved`."""
        roster, arrivals, unsaved = self.roster, self._arrivals, self._unsaved
        outcome = None if self.agenda.committed is unsaved.outcome else self.agenda.committed
        histories = self.meters.unsaved()
        given = unsaved.forecasts or unsaved.networks or histories
        if not (roster.unsaved or arrivals.unsaved or given or outcome):
            return None
        return State(
            roster.issued,
            arrivals.since_s,
            {ev_id: roster.evs.get(ev_id) for ev_id in roster.unsaved},
            {time_s: arrivals.loads_w.get(time_s) for time_s in arrivals.unsaved},
            unsaved.forecasts,
            outcome,
            unsaved.networks,
            histories,
        )

    def saved(self) -> None:
        for session in self.roster.touched:
            session.heard = session.applied
        self.roster.stale |= self.roster.touched
        self.meters.saved()
        self._saved_offers = self.roster.issued
        self._unsaved = _Unsaved(outcome=self.agenda.committed)
        for pending in (self.roster.touched, self.roster.unsaved, self._arrivals.unsaved):
            pending.clear()

    def take_stale(self) -> list[Session]:
        """The sessions whose view has changed."""
        stale, self.roster.stale = self.roster.stale, set()
        return sorted((s for s in stale if s.is_open), key=lambda session: session.serial)

    def view(self, session: Session, now_s: float) -> View:
        session.views += 1
        grid, live = self.outlook.grid, self.settings.live
        fields = (grid.origin_s, grid.slot_s, grid.slots)
        head = (session.name, session.views, fields, now_s if live else None, session.heard)
        stored = (o for o in session.offers.values() if o.number <= self._saved_offers)
        offers = tuple(islice(stored, EVS_PER_MESSAGE))
        if negotiation := self.agenda.expecting(session):
            seat = negotiation.seats[session]
            (round_, places), (starts, held) = negotiation.asked(seat), negotiation.accepted(seat)
            return View(*head, round_, seat.ev_ids, starts, offers, profiles=held, places=places)
        room = self.ledger.room_for(session) if live and not self.settings.is_rehearsal else None
        return View(*head, offers=offers, room=room)

    @property
    def _awaits_meters(self) -> bool:
        return self.meters.are_awaited and not self.agenda.is_busy

    def _some_want_more(self) -> bool:
        return any(ev.wants_start or ev.lacks_energy for ev in self.roster.evs.values())

    def _take(self, forecast: Forecast) -> None:
        for part, layers in forecast.layers.items():
            if layers is not self.forecast.layers.get(part):
                self._unsaved.forecasts[part] = layers
        self.forecast = forecast
        self._look(self.outlook.grid)

    def _look(self, grid: Grid) -> None:
        self.ledger = Ledger(self.roster, self.meters.corrected(self.forecast.on(grid)))

    def _follow_roster(self, now_s: float) -> None:
        roster = self.roster
        if roster.returned:
            choices = [
                Choice(ev, ev.declared, Charge(start_s, ev.declared.shape_w))
                for ev, start_s in roster.returned
                if ev.wants_start
            ]
            Commit(choices, roster, self.settings).grant(self.ledger, now_s)
            roster.returned.clear()
        if self.settings.live:
            for ev in roster.departed:
                self._arrivals.record(ev, self.outlook.grid, now_s)
            for ev in roster.replaced:  # The next profile has the present slot.
                self._arrivals.record(ev, self.outlook.grid, self.outlook.grid.origin_s)
        roster.departed.clear()
        roster.replaced.clear()

    def _follow_ledger(self, now_s: float) -> None:
        """The limit is an invariant. Whatever has changed, the plans that break it must move."""
        seen, self._seen = self._seen, (self.ledger, self.ledger.version)
        if seen == self._seen or not self.settings.live:
            return
        self.agenda.check_limit()
        if not self.settings.is_rehearsal and (
            self.ledger.is_limited or (seen and seen[0].is_limited)
        ):
            rest_s = TELL_ROOM_S + TELL_EACH_ROOM_S * len(self.roster.sessions)
            self._tell_room_s = max(now_s, self._told_room_s + rest_s)

    def _repeat_offers(self, now_s: float) -> None:
        again_s = now_s + REPEAT_OFFERS_S + REPEAT_EACH_OFFER_S * len(self.roster.unacknowledged)
        if now_s >= self._repeat_s:
            waiting = [session for session in self.roster.sessions.values() if session.offers]
            self.roster.stale.update(waiting)
            self._repeat_s = again_s if waiting else math.inf
        if self._repeat_s == math.inf and any(session.offers for session in self.roster.touched):
            self._repeat_s = again_s

    def _roll(self, now_s: float) -> None:
        """Move the horizon on, forget the EVs that are over, and try those that wait again."""
        self._look(grid := self.outlook.grid.rolled_to(now_s))
        movers, sure = Movers(self.settings, self.ledger, now_s), now_s >= self._forget_s
        if sure:
            self._arrivals.forget_old(now_s)
        for ev in list(self.roster.evs.values()):
            if sure and is_over(ev, grid):
                self.roster.remove(ev)
            elif ev.wants_start or movers.has_last_chance(ev):
                self.agenda.plan_at(now_s)
