"""What passes between the transformer's step and the EVs' step in one round."""

from dataclasses import dataclass

from valleyfill_core.arrays import Floats, Ints

NO_START = -1
"""In place of a start: there is none, or no answer."""
NO_ROOM = -2
"""In place of a proposal: every feasible start would break the limit."""


@dataclass(frozen=True, eq=False, slots=True)
class Signal:
    """The transformer's broadcast. Each array has an entry for each slot."""

    load_w: Floats
    """The total load S. For another cost than flatness, its gradient over its curvature."""
    crowd: int
    """The N of equation (4): how many EVs are taken to move at once."""
    headroom_w: Floats | None = None
    """What the limit leaves, with the accepted starts counted. Negative where overloaded."""
    surcharge_w: Floats | None = None
    """The price of each watt over the limit. With headroom and no surcharge, the limit is firm."""
    probe: Floats | None = None
    """Prices under which each EV is asked for its cheapest start, for the certificate."""
    remark_4: bool = False
    """Take N/(N − 1) as 1."""

    @property
    def others(self) -> int:
        """The N − 1 of equation (4)."""
        return self.crowd if self.remark_4 else self.crowd - 1


@dataclass(frozen=True, eq=False, slots=True)
class Answers:
    """The EVs' reply. Each array has an entry for each EV."""

    starts: Ints
    stay: Floats
    """The probability with which the EV would have kept its accepted start."""
    cheapest: Ints
    """The cheapest start under the probe."""


def levelled(per_slot: Floats) -> Floats:
    """Every start has the same energy, so the level of a load or a price is of no account.

    Without it, sums of whole watts stay exact, and a tie is a tie on every gateway.
    """
    above_least: Floats = per_slot - per_slot[per_slot.argmin()]
    return above_least
