"""What a transformer must remember through a restart."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from valleyfill_core.arrays import Floats
from valleyfill_server.machine.forecast import Part
from valleyfill_server.machine.layers import Layer, Layers
from valleyfill_server.machine.metering.history import History
from valleyfill_server.machine.outcome import Outcome
from valleyfill_server.machine.roster import EvRecord


@dataclass(frozen=True, eq=False)
class NetworkFiles:
    """The last good files from which a live transformer's network is made."""

    text: str
    bases: Mapping[str, tuple[Layer, ...]]
    """By file: one series, or one for each phase."""
    phases: tuple[Layer, ...] = ()
    """Those of the base forecast, if it has any."""


@dataclass(frozen=True)
class State:
    """All of it, or as a change, the parts to replace. In a change, None removes an entry."""

    issued: int = 0
    since_s: float | None = None
    evs: dict[str, EvRecord | None] = field(default_factory=dict)
    arrivals: dict[int, Floats | None] = field(default_factory=dict)
    forecasts: dict[Part, Layers | None] = field(default_factory=dict)
    outcome: Outcome | None = None
    networks: dict[str, NetworkFiles | None] = field(default_factory=dict)
    """By the network file's name. There is one at most."""
    histories: dict[str, History | None] = field(default_factory=dict)
