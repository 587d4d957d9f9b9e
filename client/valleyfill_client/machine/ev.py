"""One EV as its gateway knows it: its request, the plan that it is acting on, and its rules.

This is what both kinds have in common. `fixed` has the paper's EV, and `throttled` the other.

Times ending in `_s` are on the transformer's clock. The request and the plan are on the gateway's.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from random import Random
from typing import Self

from valleyfill_client.plan import Origin, Plan, Status
from valleyfill_core.ev.spans import Span
from valleyfill_core.grid import MAX_SLOTS, Grid
from valleyfill_core.request import MAX_ID_BYTES, Request
from valleyfill_core.shape import Period, Window
from valleyfill_core.wiring import Place
from valleyfill_protos.messages import Charge, Declaration, Offer, Room, Round, Verdict

PATIENCE_S = 60.0
"""How long an EV with time to spare waits for a lost transformer."""
LEAST_PATIENCE_S = 15.0
"""How long even an EV with none does."""
START_GRACE_S = 300.0
"""How long after its start an EV may draw nothing before it counts as not started."""
IDLE_KW = 0.1
OWN_HOLD_S = 900.0
LONGEST_HOLD_S = 3 * 86_400
LAPSED_S = 900.0
"""A stay that ended this long before it was asked for gets no charge."""
USUAL_GRID = Grid(0, 900, MAX_SLOTS)
"""For a gateway that has never met its transformer."""


@dataclass(frozen=True, slots=True)
class Setting:
    """What a gateway knows of its transformer."""

    grid: Grid | None = None
    live: bool = True
    offset_s: float = 0.0
    """The transformer's clock less the gateway's."""
    room: Room | None = None
    """What the limit last left this gateway."""
    room_origin_s: int = 0
    """When the room's first slot begins."""
    throttles: bool = True
    """Whether it plans throttled EVs."""


@dataclass(eq=False, slots=True)
class EvState(ABC):
    request: Request
    revision: int
    waiting_since_s: float
    start_s: float | None = None
    origin: Origin = Origin.TRANSFORMER
    verdict: Verdict | None = None
    hold_until_s: float | None = None
    offer_seen: int = 0
    pinned: bool = False
    stepped_s: float = 0.0
    """How far the gateway's clock has been set on since the request's times were given."""
    cause: str = ""
    """Why it was refused, if not for lack of room."""

    @abstractmethod
    def copy(self) -> Self: ...

    @abstractmethod
    def declared(self, setting: Setting, grid: Grid, now_s: float) -> Declaration | None:
        """What the transformer is told. None while the EV is of no concern to it."""

    @abstractmethod
    def options(
        self, setting: Setting, told: Declaration, round_: Round, accepted: int
    ) -> Window | Span | None:
        """What it can choose from in a negotiation. None if it abstains."""

    @abstractmethod
    def consider(
        self, offer: Offer, setting: Setting, grid: Grid, now_s: float, random: Random
    ) -> None:
        """Take an offer or decline it. Either way it is acknowledged."""

    @abstractmethod
    def update(self, request: Request, setting: Setting, now_s: float, random: Random) -> None:
        """A charge under way goes on, and a plan that still suits is kept."""

    @abstractmethod
    def charge_now(self, setting: Setting, now_s: float, random: Random) -> None: ...

    @abstractmethod
    def meter(
        self, power_kw: float, energy_kwh: float, setting: Setting, now_s: float, random: Random
    ) -> bool:
        """Heed a reading: the power now, and the energy since plug-in. True if that is news."""

    @abstractmethod
    def fall_back(self, setting: Setting, now_s: float, random: Random) -> None:
        """With no room to go by, choose a plan at random, so that cars do not herd."""

    @abstractmethod
    def drawn(self, setting: Setting, grid: Grid) -> list[Period]:
        """Its plan as the limit counts it. The slots may lie outside the grid."""

    @abstractmethod
    def plan(self, setting: Setting) -> Plan: ...

    @abstractmethod
    def _follow(self, charge: Charge | None, setting: Setting, now_s: float) -> None:
        """Act on this plan from now on."""

    @abstractmethod
    def _latest_s(self, deadline_s: float) -> float:
        """The last start from which it can get all its energy."""

    def may_change_alone(self, now_s: float) -> bool:
        """Whether its gateway may give it another plan than the one that it has."""
        return not self.pinned and self.origin != Origin.IMMEDIATE

    def tick(self, setting: Setting, now_s: float, random: Random) -> bool:
        """Let time pass, at `tick_s` at the latest. True if that has changed it."""
        return False

    def is_silent(self, now_s: float) -> bool:
        """Whether the transformer is not yet to hear that it has taken an offer."""
        return False

    def tick_s(self, setting: Setting, now_s: float) -> float:
        return math.inf

    def relink(self, setting: Setting, now_s: float, random: Random) -> bool:
        """Its transformer is back. True if that has changed it."""
        return False

    def shift(self, step_s: float, grid: Grid | None) -> None:
        """Keep its plan at its place in real time, as the transformer's clock steps."""
        if self.hold_until_s is not None:
            self.hold_until_s += step_s
        if self.start_s is not None:
            self.start_s = start_s = max(0, self.start_s + step_s)
            # A start that is off a boundary by the error of measuring would take a slot more.
            if grid and abs((edge_s := grid.time_s(grid.ceil(start_s - 2))) - start_s) <= 2:
                self.start_s = float(edge_s)

    def revise(self, now_s: float, random: Random) -> None:
        """Void every offer so far."""
        self.revision, self.waiting_since_s = random.getrandbits(64), now_s
        self.verdict = self.hold_until_s = None
        if self.start_s is None:
            self.origin = Origin.TRANSFORMER

    @property
    def place(self) -> Place:
        """As it is declared. What is cut off is of no network anyway."""
        circuit, phases = self.request.circuit, self.request.phases
        return _place(circuit or "", phases or "") if circuit or phases else _NOWHERE

    def has_begun(self, setting: Setting, now_s: float) -> bool:
        return self._on_clock(setting) and self.start_s is not None and self.start_s <= now_s

    def stay_s(self, setting: Setting, now_s: float) -> tuple[float, float]:
        """The plug-in time and the deadline.

        Where the two clocks differ, the request may be meant by either. The car must be ready by
        both, and is there once either says so.
        """
        plug_in_s, deadline_s = self.request.plug_in.timestamp(), self.request.deadline.timestamp()
        offset_s = self._offset_s(setting)
        early_s, there = min(0, offset_s), plug_in_s <= now_s
        return plug_in_s + (early_s if there else offset_s), deadline_s + early_s

    def has_lapsed(self, setting: Setting) -> bool:
        """Whether its stay was long over when it asked, by both clocks."""
        deadline_s = self.request.deadline.timestamp() + max(0, self._offset_s(setting))
        return self.start_s is None and deadline_s < self.waiting_since_s - LAPSED_S

    def fallback_due_s(
        self, setting: Setting, now_s: float, unlinked_s: float | None, negotiation_s: float
    ) -> float:
        """When it stops waiting for a plan. `unlinked_s` is when the link was lost, if it is.

        It may have to sit out one negotiation, which takes `negotiation_s`, before its own begins.
        """
        if self.start_s is not None or self.verdict == Verdict.GRANTED:
            return math.inf
        if self.hold_until_s is not None:
            # The hold is there to keep the limit, and a known room does that better.
            if setting.room and unlinked_s is not None and self.origin == Origin.TRANSFORMER:
                return min(self.hold_until_s, unlinked_s + LEAST_PATIENCE_S)
            return self.hold_until_s
        plug_in_s, deadline_s = self.stay_s(setting, now_s)
        never_live = setting.grid is None or not setting.live
        if self.verdict == Verdict.UNPLACED or (never_live and deadline_s <= self.waiting_since_s):
            return math.inf
        # A transformer can be there and yet commit nothing, as when its disk is full.
        due_s = self._latest_s(deadline_s) - PATIENCE_S
        if unlinked_s is None:
            patience_s = PATIENCE_S + 2 * negotiation_s
            return max(due_s, self.waiting_since_s + patience_s) if setting.live else math.inf
        since_s = max(self.waiting_since_s, unlinked_s)
        due_s = min(due_s, max(plug_in_s - PATIENCE_S, since_s + PATIENCE_S))
        # A link that comes and goes must not put this off for ever.
        return max(due_s, min(since_s + LEAST_PATIENCE_S, self.waiting_since_s + PATIENCE_S))

    def take_own(
        self, charge: Charge | None, setting: Setting, now_s: float, random: Random
    ) -> None:
        """Act on a plan that no transformer gave, or with none, wait for room."""
        if charge or self.start_s is not None:
            self.origin = Origin.FALLBACK
            self._follow(charge, setting, now_s)
            self.revise(now_s, random)
        if self.start_s is None:
            self.verdict, self.hold_until_s = Verdict.UNPLACED, now_s + OWN_HOLD_S
        self.origin = Origin.FALLBACK

    def _accept(self, offer: Offer, setting: Setting, now_s: float) -> None:
        self.verdict, self.origin, self.hold_until_s = offer.verdict, Origin.TRANSFORMER, None
        self.cause = offer.cause
        if offer.verdict == Verdict.UNPLACED and setting.live:
            self.hold_until_s = min(offer.hold_until_s or now_s, now_s + LONGEST_HOLD_S)

    def _plan(
        self, setting: Setting, status: Status, energy_kwh: float, powers: list[tuple[float, float]]
    ) -> Plan:
        """`status` counts unless it is still without a plan. `powers` has times and kW."""
        request, offset_s, zone = self.request, setting.offset_s, self.request.plug_in.tzinfo
        profile = tuple([(datetime.fromtimestamp(s - offset_s, zone), kw) for s, kw in powers])
        start, end = (profile[0][0], profile[-1][0]) if profile else (None, None)
        if not profile and self.verdict != Verdict.GRANTED:
            status = _STATUS.get(self.verdict, Status.WAITING)
        hold_s = self.hold_until_s
        hold = None if hold_s is None else datetime.fromtimestamp(hold_s - offset_s, zone)
        cause = self.cause if self.verdict == Verdict.UNPLACED else ""
        amounts = request.power_kw, energy_kwh, request.energy_kwh - energy_kwh
        return Plan(request.ev_id, status, start, end, *amounts, self.origin, hold, profile, cause)

    def _offset_s(self, setting: Setting) -> float:
        """The transformer's clock, less the gateway's as it was when the request was made."""
        return setting.offset_s + self.stepped_s

    def _on_clock(self, setting: Setting) -> bool:
        """False for a plan on a fixed horizon, which knows no present."""
        return setting.live or self.origin != Origin.TRANSFORMER


@lru_cache(maxsize=4096)
def _place(*texts: str) -> Place:
    return Place(
        *(text.encode(errors="replace")[:MAX_ID_BYTES].decode(errors="ignore") for text in texts)
    )


_NOWHERE = Place()
_STATUS: dict[Verdict | None, Status] = {
    Verdict.UNPLACED: Status.UNPLACED,
    Verdict.DROPPED: Status.DROPPED,
}
