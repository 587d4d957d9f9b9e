"""How a transformer negotiates and how long it waits."""

from dataclasses import dataclass
from typing import Literal, get_args

Method = Literal["guarded", "dsc", "dsc-remark4"]
METHODS: tuple[Method, ...] = get_args(Method)


@dataclass(frozen=True, kw_only=True)
class Settings:
    method: Method = "guarded"
    rounds: int | None = None
    seed: int | None = None
    round_timeout_s: float = 5.0

    live: bool = False
    """Roll the horizon with the clock. Otherwise plan one fixed horizon, and finish."""

    # For a fixed horizon.
    expect: int | None = None
    join_timeout_s: float = 60.0
    acknowledge_timeout_s: float = 10.0

    # Round the clock.
    gather_s: float = 1.0
    """How long after a change its negotiation begins, so that others can share it."""
    lead_s: float = 300.0
    """An EV this close to its start is no longer moved."""
    least_lead_s: float = 15.0
    """Likewise, if its start would break a limit."""
    expect_arrivals: bool = True
    is_rehearsal: bool = False
    """No link can fail and nobody is watching, so no room is told and no certificate sought."""

    @property
    def most_rounds(self) -> int:
        if self.rounds is not None:
            return self.rounds
        if self.method != "guarded":
            return 20
        return 100 if self.live else 600

    @property
    def search_rounds(self) -> int:
        """For finding room under a limit. Round the clock, most EVs have theirs already."""
        return min(20 if self.live else 44, max(1, self.most_rounds * 3 // 4))
