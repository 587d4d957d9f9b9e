"""What passes between the transformer's step and the EVs' step in one round."""

from dataclasses import dataclass

from valleyfill_core.arrays import Floats, Ints
from valleyfill_core.ragged import Ragged

NO_START = -1
"""In place of a start: there is none, or no answer."""
NO_ROOM = -2
"""In place of a proposal: every feasible start would break the limit."""


@dataclass(eq=False, slots=True)
class Signal:
    """The transformer's broadcast. Each array has an entry for each slot.

    Those of the limits have a row of such for each place, until an EV takes its own by `at`.
    """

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
    worth_w: float = 0.0
    """The price at which a throttled EV of priority 1 begins to do without energy."""
    cut: Floats | None = None
    """From 0 to 1 in each slot. EVs are asked how little of their energy could lie there."""

    def at(self, places: Ints | int) -> "Signal":
        """For one EV, or with a row for each of these. A lone row does for all."""
        if self.headroom_w is None and self.cut is None:
            return self
        headroom_w, surcharge_w, cut = (
            None if rows is None else rows[places if len(rows) > 1 else 0]
            for rows in (self.headroom_w, self.surcharge_w, self.cut)
        )
        rest = self.probe, self.remark_4, self.worth_w, cut
        return Signal(self.load_w, self.crowd, headroom_w, surcharge_w, *rest)

    @property
    def others(self) -> int:
        """The N − 1 of equation (4)."""
        return self.crowd if self.remark_4 else self.crowd - 1


@dataclass(eq=False, slots=True)
class Answers:
    """The EVs' reply. Each array has an entry for each EV."""

    starts: Ints
    stay: Floats
    """The probability with which the EV would have kept its accepted start."""
    cheapest: Ints
    """The cheapest start under the probe."""
    profiles: Ragged | None = None
    """From its start on, for each throttled EV that proposes a change. None if no EV does."""
    gains: Floats | None = None
    """What each such change is worth to the EV for reasons of its own."""
    cheapest_w: Floats | None = None
    """The sum of the throttled EVs' cheapest profiles under the probe."""
    in_cut: float = 0.0
    """The least energy, in watt-slots, that all these EVs must draw in the cut to be full."""


def levelled(per_slot: Floats) -> Floats:
    """Every start has the same energy, so the level of a load or a price is of no account.

    Without it, sums of whole watts stay exact, and a tie is a tie on every gateway.
    """
    above_least: Floats = per_slot - per_slot.flat[per_slot.argmin()]
    return above_least
