"""Plan one horizon in memory: the same negotiation as over gRPC, with no sockets or files."""

import logging
import math
import secrets
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from os import PathLike
from pathlib import Path
from random import Random

import numpy as np
from numpy.typing import ArrayLike

from valleyfill.offline.virtual import Street
from valleyfill.result import Result, result_of
from valleyfill_client.plan import Plan
from valleyfill_core.arrays import Floats
from valleyfill_core.cost import Cost
from valleyfill_core.grid import MAX_SLOTS, Grid
from valleyfill_core.request import Request
from valleyfill_core.series import Daily, Series
from valleyfill_core.shape import overlaps
from valleyfill_core.transformer.network import Network
from valleyfill_core.wiring import Place
from valleyfill_server.machine.forecast import GOALS, Forecast, Goal, Part
from valleyfill_server.machine.settings import METHODS, Method, Settings
from valleyfill_server.machine.transformer import Transformer

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Schedule:
    """What `plan` returns. The arrays have an entry for each slot."""

    plans: dict[str, Plan]
    """By id, for each EV whose stay touches the horizon."""
    ev_kw: Floats
    total_kw: Floats
    objective: float
    lower_bound: float | None
    """No schedule of the placed EVs that keeps the limit has a lower objective."""
    rounds: int
    equilibrium: bool

    @property
    def peak_kw(self) -> float:
        return float(self.total_kw.max())


def plan(
    base_kw: ArrayLike,
    requests: Iterable[Request],
    *,
    start: datetime,
    slot_minutes: int = 15,
    method: Method = "guarded",
    rounds: int | None = None,
    seed: int | None = None,
    limit_kw: ArrayLike | None = None,
    target_kw: ArrayLike | None = None,
    prices: ArrayLike | None = None,
    price_weight: float = 0.5,
    cost: Cost | None = None,
    goal: Goal = "flat",
    network: str | PathLike[str] | None = None,
) -> Schedule:
    """Find a plan for each request, over the slots of `base_kw`, which begin at `start`.

    The limit, the target and the prices are each one number, or one for each slot. A `cost`
    replaces the built-in objective. `network` is the path of a network file, on whose root
    `base_kw` hangs. Raises `ValueError` for input that can't be used.
    """
    base, requests = np.asarray(base_kw, dtype=float), list(requests)
    repeated = [i for i, n in Counter(request.ev_id for request in requests).items() if n > 1]
    for faulty, fault in (
        (base.ndim != 1 or not 0 < base.size <= MAX_SLOTS, f"base_kw needs 1 to {MAX_SLOTS} slots"),
        (start.utcoffset() is None, "start has no time zone"),
        (slot_minutes not in range(1, 1441), "slot_minutes must be a whole number, 1 to 1440"),
        (method not in METHODS, f"method must be one of {', '.join(METHODS)}"),
        (goal not in GOALS, f"goal must be one of {', '.join(GOALS)}"),
        (goal == "soon" and cost, 'cost replaces the goal "soon"'),
        (rounds is not None and rounds < 1, "rounds must be at least 1"),
        (not 0 <= price_weight <= 1, "price_weight must lie between 0 and 1"),
        (cost and not (target_kw is None and prices is None), "cost replaces target_kw and prices"),
        (cost and not 0 < cost.curvature < np.inf, "the cost's curvature must be above 0"),
        (repeated, f"an id is used twice: {repeated[:1]}"),
    ):
        if faulty:
            raise ValueError(fault)

    grid = Grid(math.ceil(start.timestamp()), int(slot_minutes) * 60, len(base))
    given: dict[Part, ArrayLike | None]
    given = {"base": base, "limit": limit_kw, "target": target_kw, "prices": prices}
    parts = {part: _series(part, v, grid) for part, v in given.items() if v is not None}
    site = None if network is None else _network(Path(network), grid, start, requests)
    forecast = Forecast(parts, price_weight, custom_cost=cost, goal=goal, network=site)
    result = negotiate(Settings(method=method, rounds=rounds, seed=seed), grid, forecast, requests)
    return Schedule(
        {plan.ev_id: plan for plan in result.plans},
        result.ev_kw,
        result.total_kw,
        result.cost.value(result.total_kw),
        result.outcome.lower_bound if result.outcome else None,
        result.rounds,
        bool(result.outcome and result.outcome.equilibrium),
    )


def negotiate(
    settings: Settings, grid: Grid, forecast: Forecast, requests: Sequence[Request]
) -> Result:
    """Run a transformer and its gateways to the end. The ids must differ."""
    inside = [request for request in requests if overlaps(request, grid)]
    settings = replace(settings, expect=len(inside))
    transformer = Transformer(settings, grid, forecast, 0.0, secrets.randbits(64))
    street = Street(transformer, 0.0, Random())
    for request in inside:
        street.plug_in(request)
    street.run_until()
    result = result_of(transformer, list(street.plans(inside)), inside)
    return replace(result, outside=len(requests) - len(inside))


def _network(path: Path, grid: Grid, start: datetime, requests: Sequence[Request]) -> Network:
    # Other callers are spared the import of the readers.
    from valleyfill.inputs import TimeOptions, read_network

    network, warnings = read_network(path).on(grid, TimeOptions(start.tzinfo))
    for warning in warnings:
        log.warning("%s", warning)
    for request in requests:
        try:
            network.place(request.ev_id, Place(request.circuit or "", request.phases or ""))
        except ValueError as error:
            raise ValueError(f"EV {request.ev_id!r}: {error}") from None
    return network


def _series(part: Part, values: ArrayLike, grid: Grid) -> Series | Daily:
    array = np.asarray(values, dtype=float)
    if array.shape not in ((), (grid.slots,)) or not np.isfinite(array).all():
        raise ValueError(f"the {part} must be finite: one number, or one for each slot")
    return Series(grid.edges_s(), np.broadcast_to(array, grid.slots))
