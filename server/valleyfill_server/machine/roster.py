"""Who is there: the EVs, the sessions that speak for them, and the offers on their way to them.

An EV's own word on its plan always prevails. Until it has acknowledged an offer, it may be acting
on either that plan or the offered one.
"""

from dataclasses import dataclass, field

from valleyfill_protos import limits
from valleyfill_protos.messages import (
    Charge,
    Clock,
    Declaration,
    Offer,
    OverLimitError,
    Update,
    Verdict,
)


@dataclass(eq=False, slots=True)
class Session:
    """One connection of one gateway."""

    name: str
    serial: int
    is_open: bool = True
    evs: dict[str, "EvRecord"] = field(default_factory=dict)
    shape_slots: int = 0
    offers: dict[str, Offer] = field(default_factory=dict)
    """Those not yet acknowledged."""
    applied: int = 0
    """The sequence of the newest update taken in."""
    heard: int = 0
    """The sequence of the newest update stored."""
    views: int = 0
    misses: int = 0
    """Rounds in a row that it did not answer in time."""
    asked_s: float | None = None
    """Since when it owes an answer."""
    pace_s: float = 0.0
    """How long it takes over a round, once it has been late for one."""
    clock: Clock | None = None
    circuits: set[str] = field(default_factory=set)
    rules: set[str] = field(default_factory=set)
    """The circuits that it has had an EV on, and the rules of the wiring that placed them."""


@dataclass(eq=False, slots=True)
class EvRecord:
    """One EV, as it last described itself, and the newest decision on it."""

    declared: Declaration
    joined_s: float
    offer: Offer | None = None
    session: Session | None = None
    restored: bool = False
    """It comes from the store, and its gateway has not spoken since."""

    @property
    def acknowledged(self) -> bool:
        return self.offer is None or self.offer.number == self.declared.offer_seen

    @property
    def start_s(self) -> float | None:
        """The start that the EV is expected to keep."""
        return self.offer.start_s if self.offer and not self.acknowledged else self.declared.start_s

    @property
    def charge(self) -> Charge | None:
        """The plan that it is expected to keep."""
        offer = self.offer
        if offer is None or offer.number == self.declared.offer_seen:
            return self.declared_charge
        shape_w = offer.shape_w or self.declared.shape_w
        return None if offer.start_s is None else Charge(offer.start_s, shape_w)

    @property
    def declared_charge(self) -> Charge | None:
        declared = self.declared
        return None if declared.start_s is None else Charge(declared.start_s, declared.shape_w)

    @property
    def refusal(self) -> Verdict | None:
        """Why it has no start, if it was refused one."""
        refused = self.offer and self.offer.verdict != Verdict.GRANTED and self.start_s is None
        return self.offer.verdict if self.offer and refused else None

    @property
    def wants_start(self) -> bool:
        return self.declared.start_s is None and self.start_s is None and self.declared.wants_energy

    @property
    def is_new(self) -> bool:
        """Whether it waits for its first answer."""
        return self.wants_start and not self.refusal

    @property
    def lacks_energy(self) -> bool:
        return self.declared.throttle is not None and self.declared.throttle.lacking_wh > 0

    @property
    def is_urgent(self) -> bool:
        """Only one start will do, so a live negotiation has no need to ask it."""
        return self.declared.urgent_s is not None and self.declared.start_s is None

    def possible_charges(self) -> list[Charge]:
        charges = [self.charge] if self.acknowledged else [self.charge, self.declared_charge]
        return [charge for charge in charges if charge]


class Roster:
    def __init__(self, evs: list[EvRecord], issued: int) -> None:
        self.evs = {ev.declared.ev_id: ev for ev in evs}
        self.sessions: dict[str, Session] = {}
        self.unacknowledged = {ev.declared.ev_id for ev in evs if not ev.acknowledged}
        self.issued = issued
        """The number of the newest offer."""
        self.version = 0
        """Grows whenever an EV changes or changes hands."""
        self.arrivals = 0
        self.unsaved: set[str] = set()
        self.changed: set[EvRecord] = set()
        """For the ledger to take."""
        self.touched: set[Session] = set()
        """Sessions with news that they may have once it is stored."""
        self.stale: set[Session] = set()
        """Sessions whose view has changed."""
        self.returned: list[tuple[EvRecord, float]] = []
        """EVs that came back without their plan, each with the start that it had."""
        self.departed: list[EvRecord] = []
        self.replaced: list[EvRecord] = []
        """Throttled EVs as they were, before they took another profile."""
        self._opened = 0
        self._shape_slots = sum(len(ev.declared.shape_w) for ev in evs)

    def open(self, name: str) -> Session:
        if len(self.sessions) >= limits.MAX_GATEWAYS:
            raise OverLimitError(f"the server already has {limits.MAX_GATEWAYS:,} gateways")
        self._opened += 1
        self.sessions[name] = Session(name, self._opened)
        return self.sessions[name]

    def close(self, session: Session) -> None:
        del self.sessions[session.name]
        session.is_open = False
        for ev in session.evs.values():
            ev.session = None
        self.changed.update(session.evs.values())
        self.version += 1

    def shift(self, step_s: float) -> None:
        """Keep each plan at its place in real time, as the transformer's clock steps.

        A restored plan was made by another run's clock, and is taken to have been right.
        """

        def later(time_s: float | None) -> float | None:
            return time_s and min(max(1, time_s + step_s), limits.MAX_TIME_S)

        for ev_id, ev in self.evs.items():
            if not ev.restored:
                declared, offer = ev.declared, ev.offer
                ev.joined_s += step_s
                ev.declared = declared._replace(
                    start_s=later(declared.start_s), urgent_s=later(declared.urgent_s)
                )
                ev.offer = offer and offer._replace(
                    start_s=later(offer.start_s), hold_until_s=later(offer.hold_until_s)
                )
                self.unsaved.add(ev_id)

    def apply(self, session: Session, update: Update, now_s: float) -> list[EvRecord]:
        """Take in all of an update or none of it. Gives the EVs that call for a new plan."""
        self.touched.add(session)
        if update.sequence <= session.applied:
            return []
        self._check_limits(session, update)
        session.applied, session.clock = update.sequence, update.clock
        self.version += bool(update.declarations)
        taken = (self._take(session, declared, now_s) for declared in update.declarations)
        return list(filter(None, taken))

    def offer(
        self,
        ev: EvRecord,
        verdict: Verdict,
        charge: Charge | None = None,
        hold_until_s: float | None = None,
        forced: bool = False,
        cause: str = "",
    ) -> None:
        declared, ev_id = ev.declared, ev.declared.ev_id
        self.issued += 1
        start_s, shape_w = charge or (None, ())
        terms = start_s, hold_until_s, shape_w if declared.throttle else (), forced, cause
        ev.offer = Offer(ev_id, declared.revision, self.issued, verdict, *terms)
        self.unsaved.add(ev_id)
        self._post(ev)

    def remove(self, ev: EvRecord) -> None:
        ev_id = ev.declared.ev_id
        self._release(ev)
        del self.evs[ev_id]
        self.unacknowledged.discard(ev_id)
        self.unsaved.add(ev_id)
        self.departed.append(ev)
        self.changed.add(ev)
        self._shape_slots -= len(ev.declared.shape_w)
        self.version += 1

    def _take(self, session: Session, declared: Declaration, now_s: float) -> EvRecord | None:
        ev = self.evs.get(declared.ev_id)
        rival = ev.session if ev and ev.session is not session else None
        if declared.left:
            notice = session.offers.pop(declared.ev_id, None)
            if not ev or rival or (notice and notice.verdict == Verdict.SUPERSEDED):
                return None
            self.remove(ev)
            return ev if not ev.declared.throttle or ev.possible_charges() else None
        if ev and rival:
            # The newer session wins, as the older is most often a dead link of the same gateway.
            if rival.serial > session.serial:
                self._supersede(session, declared)
                return None
            self._release(ev)
            self._supersede(rival, ev.declared)
        if ev is None:
            ev = EvRecord(Declaration(declared.ev_id, declared.revision), now_s)
            self.evs[declared.ev_id] = ev
            self.arrivals += 1
        return ev if self._declare(ev, session, declared, now_s) else None

    def _declare(self, ev: EvRecord, session: Session, declared: Declaration, now_s: float) -> bool:
        old, old_start_s, returns = ev.declared, ev.start_s, ev.session is None
        self._release(ev)
        ev.declared, ev.session, ev.restored = declared, session, False
        session.evs[declared.ev_id] = ev
        session.shape_slots += len(declared.shape_w)
        self._shape_slots += len(declared.shape_w) - len(old.shape_w)

        throttled = bool(declared.throttle and old.throttle)
        same_shape = _kind(declared) == _kind(old)
        revised = declared.revision != old.revision or not same_shape
        had_record = ev.offer is not None or old.start_s is not None
        if revised:
            ev.offer = None
            if same_shape and not (throttled or old_start_s is None or declared.offer_seen):
                self.returned.append((ev, old_start_s))
        if throttled and old.shape_w and ev.declared_charge != (old.start_s, old.shape_w):
            self.replaced.append(EvRecord(old, ev.joined_s))
        if declared != old and (had_record or declared.start_s is not None):
            self.unsaved.add(declared.ev_id)
        self._post(ev)

        if ev.wants_start:
            return revised or not ev.refusal or declared.urgent_s != old.urgent_s
        if throttled and not revised:  # One that declines an offer draws a new revision.
            has_news = declared != old and declared.offer_seen == old.offer_seen
            return declared.wants_energy and (has_news or returns)
        return revised or ev.start_s != old_start_s or ev.offer is None

    def _post(self, ev: EvRecord) -> None:
        ev_id = ev.declared.ev_id
        self.changed.add(ev)
        if ev.offer is None or ev.acknowledged:
            self.unacknowledged.discard(ev_id)
            return
        self.unacknowledged.add(ev_id)
        if ev.session:
            ev.session.offers[ev_id] = ev.offer
            self.touched.add(ev.session)

    def _release(self, ev: EvRecord) -> None:
        if session := ev.session:
            del session.evs[ev.declared.ev_id]
            session.offers.pop(ev.declared.ev_id, None)
            session.shape_slots -= len(ev.declared.shape_w)
            ev.session = None

    def _supersede(self, session: Session, declared: Declaration) -> None:
        self.issued += 1
        notice = Offer(declared.ev_id, declared.revision, self.issued, Verdict.SUPERSEDED)
        session.offers[declared.ev_id] = notice
        self.touched.add(session)

    def _check_limits(self, session: Session, update: Update) -> None:
        def after(evs: dict[str, EvRecord], shape_slots: int) -> tuple[int, int]:
            replaced = [m for v in update.declarations if (m := evs.get(v.ev_id))]
            added = [declared for declared in update.declarations if not declared.left]
            shape_slots += sum(len(declared.shape_w) for declared in added)
            shape_slots -= sum(len(ev.declared.shape_w) for ev in replaced)
            return len(evs) + len(added) - len(replaced), shape_slots

        own, own_slots = after(session.evs, session.shape_slots)
        every, every_slots = after(self.evs, self._shape_slots)
        for count, limit, what in (
            (max(own, len(session.offers)), limits.MAX_EVS_PER_GATEWAY, "EVs on one gateway"),
            (own_slots, limits.MAX_SHAPE_SLOTS_PER_GATEWAY, "shape slots on one gateway"),
            (every, limits.MAX_EVS_PER_SERVER, "EVs on one server"),
            (every_slots, limits.MAX_SHAPE_SLOTS_PER_SERVER, "shape slots on one server"),
        ):
            if count > limit:
                raise OverLimitError(f"{count:,} {what}; the limit is {limit:,}")


def _kind(declared: Declaration) -> tuple[object, ...]:
    """What an offer is for, besides the revision. A throttled EV's shape is up to the offers."""
    shape = None if declared.throttle else (declared.shape_w, declared.peak_w)
    return shape, declared.circuit, declared.phases
