"""The synthetic stays of the virtual EVs, which each worker makes for itself."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from valleyfill import example
from valleyfill_client import Request
from valleyfill_core.series import DAY_S


@dataclass(frozen=True)
class Stays:
    """The example street's EVs, as a list that is made only when it is sliced.

    Their day begins at `start`. It shrinks, and their energy with it, to fit a shorter `span_s`.
    """

    evs: int
    start: datetime = example.START
    span_s: float = DAY_S
    prefix: str = ""
    min_power_kw: float | None = None
    max_pauses: int = 0

    def __len__(self) -> int:
        return self.evs

    def __getitem__(self, part: slice) -> list[Request]:
        requests = example.street(evs=self.evs, part=part)[2]
        return requests if self == Stays(self.evs) else list(map(self._fitted, requests))

    def _fitted(self, request: Request) -> Request:
        scale = min(1, self.span_s / DAY_S)

        def moved(time: datetime) -> datetime:
            return self.start + timedelta(seconds=(time - example.START).total_seconds() * scale)

        return replace(
            request,
            ev_id=self.prefix + request.ev_id,
            plug_in=moved(request.plug_in),
            deadline=moved(request.deadline),
            energy_kwh=request.energy_kwh * scale,
            min_power_kw=self.min_power_kw,
            max_pauses=self.max_pauses,
        )


def successor(request: Request) -> Request:
    """The EV that takes another's place in churn."""
    return replace(request, ev_id=f"{request.ev_id}-next")
