"""What a transformer must remember through a restart."""

from dataclasses import dataclass, field

from valleyfill_core.arrays import Floats
from valleyfill_core.series import Series
from valleyfill_server.machine.forecast import Part
from valleyfill_server.machine.outcome import Outcome
from valleyfill_server.machine.roster import EvRecord


@dataclass(frozen=True)
class State:
    """All of it, or as a change, the parts to replace. In a change, None removes an entry."""

    issued: int = 0
    since_s: float | None = None
    evs: dict[str, EvRecord | None] = field(default_factory=dict)
    arrivals: dict[int, Floats | None] = field(default_factory=dict)
    forecasts: dict[Part, tuple[Series, str] | None] = field(default_factory=dict)
    """Those that an operator has set, each with the digest of the file or flag it overrides."""
    outcome: Outcome | None = None
