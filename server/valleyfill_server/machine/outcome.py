"""What a negotiation came to."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class RoundRecord:
    number: int
    objective: float
    lower_bound: float | None
    escape_probability: float
    """The chance, before this round, that some EV would propose another start."""
    moved: int
    placed: int
    timeouts: int
    """Gateways that the barrier waited for in vain."""
    seconds: float
    total_kw: tuple[float, ...]


@dataclass(frozen=True, slots=True)
class Outcome:
    rounds: tuple[RoundRecord, ...]
    equilibrium: bool
    objective: float
    lower_bound: float | None
    unprobed: int
    """EVs whose load the bound takes as given: they could not move, or answered no probe."""
    total_kw: tuple[float, ...]
    most_kwh: float | None = None
    """Under a limit, on a fixed horizon: no plan could deliver more."""


def relative_gap(objective: float, lower_bound: float | None) -> float | None:
    """How far the objective may be above the best, as a share of the best."""
    if lower_bound is None or lower_bound <= 0:
        return None
    return max(0.0, objective / lower_bound - 1)
