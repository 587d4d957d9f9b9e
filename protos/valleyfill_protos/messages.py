"""The protocol's messages as plain values. `v1/transformer.proto` documents every field.

None is changed once it is made. Those of each round are not frozen, as that triples their cost.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
GridFields = tuple[int, int, int]
"""origin_s, slot_s and slots."""
WAYS = 11
"""To draw from three lines."""


class ProtocolError(Exception):
    """The peer broke the protocol."""


class OverLimitError(ProtocolError):
    """The peer asked for more than `limits` allows."""


class ForbiddenError(ProtocolError):
    """The peer spoke for an EV or a session that is not its own."""


class Verdict(IntEnum):
    GRANTED = 1
    UNPLACED = 2
    DROPPED = 3
    SUPERSEDED = 4


class Offer(NamedTuple):
    ev_id: str
    revision: int
    number: int
    verdict: Verdict
    start_s: float | None = None
    hold_until_s: float | None = None
    shape_w: tuple[int, ...] = ()
    forced: bool = False
    cause: str = ""


class Profiles(NamedTuple):
    """Slot by slot, and end to end. The wire has them as periods."""

    lengths: Ints
    flat_w: Floats


@dataclass(frozen=True, eq=False, slots=True)
class Round:
    negotiation: int
    number: int
    grid: GridFields
    earliest: int
    load_w: Floats
    crowd: int
    headroom_w: Floats | None = None
    surcharge_w: Floats | None = None
    probe: Floats | None = None
    remark_4: bool = False
    seed: int | None = None
    worth_w: float = 0.0
    past: float = 0.0
    cut: Floats | None = None


class Places(NamedTuple):
    """The arrays have a row for each place."""

    of: Ints
    headroom_w: Floats
    surcharge_w: Floats | None
    cut: Floats | None


class Limit(NamedTuple):
    free_w: tuple[int, ...]
    weights: tuple[float, ...] = (1.0,) * WAYS


@dataclass(frozen=True, slots=True)
class Room:
    limits: tuple[Limit, ...]
    queue_evs: int = 0
    queue_peak_w: int = 0
    queue_slots: int = 0
    circuits: tuple[tuple[str, tuple[int, ...]], ...] = ()
    wiring: tuple[tuple[str, str, str], ...] = ()

    def is_sound(self) -> bool:
        lengths = {len(free_w) for free_w, _ in self.limits}
        return (
            len(lengths) == 1
            and lengths.pop() > 0
            and all(len(own) == WAYS and all(0 <= w < 1e15 for w in own) for _, own in self.limits)
            and all(0 <= row < len(self.limits) for _, rows in self.circuits for row in rows)
        )


@dataclass(eq=False, slots=True)
class View:
    session: str
    sequence: int
    grid: GridFields
    now_s: float | None
    heard: int
    round: Round | None = None
    ev_ids: list[str] = field(default_factory=list)
    accepted: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    offers: tuple[Offer, ...] = ()
    room: Room | None = None
    profiles: Profiles | None = None
    throttles: bool = True
    places: Places | None = None


class Terms(NamedTuple):
    """The message `Throttle`."""

    least_w: int
    step_w: float
    wanted_wh: float
    lacking_wh: float
    priority: float
    first_wh: float = 0.0


class Declaration(NamedTuple):
    ev_id: str
    revision: int
    shape_w: tuple[int, ...] = ()
    peak_w: int = 0
    short_wh: float = 0.0
    start_s: float | None = None
    pinned: bool = False
    urgent_s: float | None = None
    offer_seen: int = 0
    left: bool = False
    throttle: Terms | None = None
    circuit: str = ""
    phases: str = ""

    @property
    def wants_energy(self) -> bool:
        return bool(self.shape_w or (self.throttle and self.throttle.lacking_wh > 0))


class Charge(NamedTuple):
    """One plan of an EV. The shape is that of a declaration."""

    start_s: float
    shape_w: tuple[int, ...]


class Clock(NamedTuple):
    ahead_s: float
    agreed: bool


@dataclass(frozen=True, slots=True)
class Update:
    sequence: int
    declarations: tuple[Declaration, ...]
    clock: Clock | None = None


@dataclass(eq=False, slots=True)
class Answer:
    negotiation: int
    round: int
    starts: Ints
    stay: Floats
    cheapest: Ints
    profiles: Profiles | None = None
    gains: Floats | None = None
    cheapest_w: Floats | None = None
    in_cut: float = 0.0


@dataclass(eq=False, slots=True)
class Reply:
    session: str
    update: Update | None = None
    answer: Answer | None = None
    working: bool = False


def shared(watts: Sequence[int]) -> tuple[int, ...]:
    """A shape in which equal entries are one object. That saves most of its memory."""
    if len(watts) > 2 and watts.count(watts[0]) == len(watts) - 1 and watts[-1] != watts[0]:
        return (watts[0],) * (len(watts) - 1) + (watts[-1],)  # The paper's EV.
    objects = dict(zip(watts, watts, strict=True))
    return tuple(map(objects.__getitem__, watts))
