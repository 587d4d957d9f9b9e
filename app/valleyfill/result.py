"""All that a command has found out, from which its files and its summary are made."""

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field
from datetime import UTC, tzinfo

import numpy as np

from valleyfill.inputs import InvalidRow
from valleyfill_client.plan import Plan
from valleyfill_core.arrays import Floats
from valleyfill_core.cost import Cost
from valleyfill_core.request import Request
from valleyfill_core.wiring import Place
from valleyfill_protos.messages import Declaration
from valleyfill_server.machine import footprint
from valleyfill_server.machine.forecast import Forecast, Outlook
from valleyfill_server.machine.outcome import Outcome
from valleyfill_server.machine.transformer import Transformer


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    method: str
    forecast: Forecast
    outlook: Outlook
    plans: Sequence[Plan]
    """One for each valid EV in the horizon."""
    ev_kw: Floats
    cost: Cost
    """The objective in use."""
    outcome: Outcome | None
    """The negotiation that made this very plan. None if no single one did."""
    requests: Sequence[Request] | None = None
    """In the order of `plans`. None on a server, which knows no windows."""
    zone: tzinfo = UTC
    invalid: Sequence[InvalidRow] = ()
    outside: int = 0
    """How many rows lay wholly outside the horizon."""
    warnings: Sequence[str] = ()
    hindsight: "Result | None" = None
    """For a replay: the plan made with every arrival known."""
    negotiations: int = 1
    rounds: int = 0
    throttled: Set[str] = frozenset()
    """The ids of the throttled EVs."""
    left_early: Set[str] = frozenset()
    """In a replay, those of the EVs that left before their plan had run."""
    most_kwh: float | None = None
    """Under a limit: no plan could deliver more. This is proven."""
    declared_kwh: Mapping[str, float] = field(default_factory=dict)
    """Without `requests`: by id, what each EV said that its window holds."""
    declared_places: Mapping[str, Place] = field(default_factory=dict)
    """Likewise, on a network: where each said that it is."""

    @property
    def total_kw(self) -> Floats:
        return self.outlook.base_kw + self.ev_kw


def result_of(
    transformer: Transformer, plans: Sequence[Plan], requests: Sequence[Request] | None
) -> Result:
    """The result of a transformer that has finished its fixed horizon."""
    outlook, outcome = transformer.outlook, transformer.outcome
    evs = transformer.roster.evs.values()
    ev_kw = footprint.load_w(evs, outlook.grid) / 1000
    rounds = len(outcome.rounds) if outcome else 0
    # An EV may since have left, or have taken a start of its own.
    if outcome and not np.allclose(
        outcome.total_kw, outlook.base_kw + ev_kw, rtol=1e-12, atol=1e-6
    ):
        outcome = None
    return Result(
        method=transformer.settings.method,
        forecast=transformer.forecast,
        outlook=outlook,
        plans=plans,
        ev_kw=ev_kw,
        cost=transformer.forecast.cost(outlook, footprint.mean_kw(evs, outlook.grid)),
        outcome=outcome,
        requests=requests,
        rounds=rounds,
        throttled={ev.declared.ev_id for ev in evs if ev.declared.throttle},
        most_kwh=outcome.most_kwh if outcome else None,
        declared_kwh={
            ev.declared.ev_id: _wanted_kwh(ev.declared, outlook.grid.slot_hours)
            for ev in (evs if requests is None else ())
        },
        declared_places={
            ev.declared.ev_id: Place(ev.declared.circuit, ev.declared.phases)
            for ev in (evs if requests is None and outlook.network else ())
        },
    )


def _wanted_kwh(declared: Declaration, slot_hours: float) -> float:
    throttle = declared.throttle
    return (throttle.wanted_wh if throttle else sum(declared.shape_w) * slot_hours) / 1000
