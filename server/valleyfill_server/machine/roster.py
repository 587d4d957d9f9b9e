"""Who is there: the EVs, the sessions that speak for them, and the offers on their way to them.

An EV's own word on its start always prevails. Until it has acknowledged an offer, it may be acting
on either that start or the offered one.
"""

from dataclasses import dataclass, field

from valleyfill_protos import limits
from valleyfill_protos.messages import Offer, OverLimitError, Update, Vehicle, Verdict


@dataclass(eq=False, slots=True)
class Session:
    """One connection of one gateway."""

    name: str
    serial: int
    is_open: bool = True
    members: dict[str, "Member"] = field(default_factory=dict)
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


@dataclass(eq=False, slots=True)
class Member:
    """One EV, as it last described itself, and the newest decision on it."""

    vehicle: Vehicle
    joined_s: float
    offer: Offer | None = None
    session: Session | None = None

    @property
    def acknowledged(self) -> bool:
        return self.offer is None or self.offer.number == self.vehicle.offer_seen

    @property
    def start_s(self) -> float | None:
        """The start that the EV is expected to keep."""
        return self.offer.start_s if self.offer and not self.acknowledged else self.vehicle.start_s

    @property
    def refusal(self) -> Verdict | None:
        """Why it has no start, if it was refused one."""
        refused = self.offer and self.offer.verdict != Verdict.GRANTED and self.start_s is None
        return self.offer.verdict if self.offer and refused else None

    @property
    def wants_start(self) -> bool:
        return bool(self.vehicle.shape_w) and self.start_s is None and self.vehicle.start_s is None

    def possible_starts_s(self) -> set[float]:
        return {start for start in (self.start_s, self.vehicle.start_s) if start is not None}


class Roster:
    def __init__(self, members: list[Member], issued: int) -> None:
        self.members = {member.vehicle.ev_id: member for member in members}
        self.sessions: dict[str, Session] = {}
        self.unacknowledged = {m.vehicle.ev_id for m in members if not m.acknowledged}
        self.issued = issued
        """The number of the newest offer."""
        self.version = 0
        """Grows whenever an EV changes or changes hands."""
        self.unsaved: set[str] = set()
        self.touched: set[Session] = set()
        """Sessions with news that they may have once it is stored."""
        self.returned: list[tuple[Member, float]] = []
        """EVs that came back without their plan, each with the start that it had."""
        self.departed: list[Member] = []
        self._opened = 0
        self._shape_slots = sum(len(member.vehicle.shape_w) for member in members)

    def open(self, name: str) -> Session:
        if len(self.sessions) >= limits.MAX_GATEWAYS:
            raise OverLimitError(f"the server already has {limits.MAX_GATEWAYS:,} gateways")
        self._opened += 1
        self.sessions[name] = Session(name, self._opened)
        return self.sessions[name]

    def close(self, session: Session) -> None:
        del self.sessions[session.name]
        session.is_open = False
        for member in session.members.values():
            member.session = None
        self.version += 1

    def apply(self, session: Session, update: Update, now_s: float) -> bool:
        """Take in all of an update or none of it. True if it calls for a new plan."""
        self.touched.add(session)
        if update.sequence <= session.applied:
            return False
        self._check_limits(session, update)
        session.applied = update.sequence
        self.version += bool(update.vehicles)
        return any([self._take(session, vehicle, now_s) for vehicle in update.vehicles])  # noqa: C419

    def offer(
        self,
        member: Member,
        verdict: Verdict,
        start_s: float | None = None,
        hold_until_s: float | None = None,
    ) -> None:
        ev_id = member.vehicle.ev_id
        self.issued += 1
        member.offer = Offer(
            ev_id, member.vehicle.revision, self.issued, verdict, start_s, hold_until_s
        )
        self.unsaved.add(ev_id)
        self._post(member)

    def remove(self, member: Member) -> None:
        ev_id = member.vehicle.ev_id
        self._release(member)
        del self.members[ev_id]
        self.unacknowledged.discard(ev_id)
        self.unsaved.add(ev_id)
        self.departed.append(member)
        self._shape_slots -= len(member.vehicle.shape_w)
        self.version += 1

    def _take(self, session: Session, vehicle: Vehicle, now_s: float) -> bool:
        member = self.members.get(vehicle.ev_id)
        rival = member.session if member and member.session is not session else None
        if vehicle.left:
            notice = session.offers.pop(vehicle.ev_id, None)
            if not member or rival or (notice and notice.verdict == Verdict.SUPERSEDED):
                return False
            self.remove(member)
            return True
        if member and rival:
            # The newer session wins, as the older is most often a dead link of the same gateway.
            if rival.serial > session.serial:
                self._supersede(session, vehicle)
                return False
            self._release(member)
            self._supersede(rival, member.vehicle)
        if member is None:
            member = Member(Vehicle(vehicle.ev_id, vehicle.revision), now_s)
            self.members[vehicle.ev_id] = member
        return self._declare(member, session, vehicle, now_s)

    def _declare(self, member: Member, session: Session, vehicle: Vehicle, now_s: float) -> bool:
        old, old_start_s = member.vehicle, member.start_s
        self._release(member)
        member.vehicle, member.session = vehicle, session
        session.members[vehicle.ev_id] = member
        session.shape_slots += len(vehicle.shape_w)
        self._shape_slots += len(vehicle.shape_w) - len(old.shape_w)

        same_shape = (vehicle.shape_w, vehicle.peak_w) == (old.shape_w, old.peak_w)
        revised = vehicle.revision != old.revision or not same_shape
        had_record = member.offer is not None or old.start_s is not None
        if revised:
            member.offer = None
            if same_shape and old_start_s is not None and not vehicle.offer_seen:
                self.returned.append((member, old_start_s))
        if vehicle != old and (had_record or vehicle.start_s is not None):
            self.unsaved.add(vehicle.ev_id)
        self._post(member)

        if member.wants_start:
            return revised or not member.refusal or vehicle.urgent_s != old.urgent_s
        return revised or member.start_s != old_start_s or member.offer is None

    def _post(self, member: Member) -> None:
        ev_id = member.vehicle.ev_id
        if member.offer is None or member.acknowledged:
            self.unacknowledged.discard(ev_id)
            return
        self.unacknowledged.add(ev_id)
        if member.session:
            member.session.offers[ev_id] = member.offer
            self.touched.add(member.session)

    def _release(self, member: Member) -> None:
        if session := member.session:
            del session.members[member.vehicle.ev_id]
            session.offers.pop(member.vehicle.ev_id, None)
            session.shape_slots -= len(member.vehicle.shape_w)
            member.session = None

    def _supersede(self, session: Session, vehicle: Vehicle) -> None:
        self.issued += 1
        notice = Offer(vehicle.ev_id, vehicle.revision, self.issued, Verdict.SUPERSEDED)
        session.offers[vehicle.ev_id] = notice
        self.touched.add(session)

    def _check_limits(self, session: Session, update: Update) -> None:
        def after(members: dict[str, Member], shape_slots: int) -> tuple[int, int]:
            replaced = [m for v in update.vehicles if (m := members.get(v.ev_id))]
            added = [vehicle for vehicle in update.vehicles if not vehicle.left]
            shape_slots += sum(len(vehicle.shape_w) for vehicle in added)
            shape_slots -= sum(len(member.vehicle.shape_w) for member in replaced)
            return len(members) + len(added) - len(replaced), shape_slots

        own, own_slots = after(session.members, session.shape_slots)
        every, every_slots = after(self.members, self._shape_slots)
        for count, limit, what in (
            (max(own, len(session.offers)), limits.MAX_EVS_PER_GATEWAY, "EVs on one gateway"),
            (own_slots, limits.MAX_SHAPE_SLOTS_PER_GATEWAY, "shape slots on one gateway"),
            (every, limits.MAX_EVS_PER_SERVER, "EVs on one server"),
            (every_slots, limits.MAX_SHAPE_SLOTS_PER_SERVER, "shape slots on one server"),
        ):
            if count > limit:
                raise OverLimitError(f"{count:,} {what}; the limit is {limit:,}")
