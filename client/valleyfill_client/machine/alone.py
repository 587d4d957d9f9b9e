"""Throttled EVs without a transformer: each takes its usual step, under a signal of its own."""

import math
from collections.abc import Callable, Sequence
from random import Random

import numpy as np

from valleyfill_core.arrays import Floats
from valleyfill_core.ev.spans import Span
from valleyfill_core.ev.throttled import Throttled
from valleyfill_core.grid import Grid
from valleyfill_core.ragged import Ragged
from valleyfill_core.signal import NO_START, Signal
from valleyfill_protos.messages import Charge

STEPS = 3_000
MOST_TRIES = 5
"""A share is sought in as many tries as both of these allow."""
WAVE = 0.5
"""How far each EV's picture of the room is bent, so that separate gateways do not choose alike."""


def profile(
    span: Span, grid: Grid, now_s: float, free_w: Floats | None, random: Random
) -> Charge | None:
    """It spreads its energy roughly as the room is spread, and takes no more than there is."""
    slots, most_w = np.arange(grid.slots), span.throttle.most_w
    room = np.ones(grid.slots) if free_w is None else np.maximum(0, free_w)
    room = room / max(1, room[span.first : span.end].max())
    phases = (slots - span.first) / (span.end - span.first) / 1.5 + random.random()
    load_w = -np.rint(most_w * room * (1 + WAVE * np.cos(2 * np.pi * phases)))
    signal = Signal(
        load_w, crowd=2, headroom_w=free_w, worth_w=20 * most_w / span.throttle.priority
    )
    first_share = max(1e-3, (grid.time_s(1) - now_s) / grid.slot_s)
    step = Throttled([span], np.zeros(1, np.uint64), first_share)
    answer = step.answer(signal, np.array([NO_START]), Ragged.of([()]), seed=0)
    assert answer.profiles is not None
    shape_w = tuple(answer.profiles.flat_w.astype(int).tolist())
    return Charge(float(grid.time_s(int(answer.starts[0]))), shape_w) if any(shape_w) else None


def share(
    spans: Sequence[Span],
    grid: Grid,
    now_s: float,
    free_w: Floats,
    random: Random,
    wanted: Callable[[], bool],
) -> tuple[list[Charge | None], bool]:
    """A profile for each in this room, and whether all are full. If not, they get like shares."""
    order = sorted(range(len(spans)), key=lambda row: (spans[row].end, spans[row].throttle.need))
    seed, past = random.getrandbits(64), (now_s - grid.origin_s) / grid.slot_s
    charges: list[Charge | None] = [None] * len(spans)

    def drawn_w(row: int, charge: Charge | None) -> Floats:
        watts = np.zeros(grid.slots)
        if charge:
            first = grid.floor(charge.start_s)
            watts[first : first + len(charge.shape_w)] = charge.shape_w
        return np.asarray(spans[row].throttle.ceil(watts))

    def energy(charge: Charge | None) -> float:
        return (
            sum(charge.shape_w) - past * charge.shape_w[0] * (charge.start_s < now_s)
            if charge
            else 0
        )

    def serve(portion: float, held: list[Charge | None]) -> tuple[list[Charge | None], bool]:
        """In turn, each asks for this portion of all its energy, and keeps the better plan."""
        served, content = [*held], True
        left_w = free_w - sum(drawn_w(row, charge) for row, charge in enumerate(held))
        for row in order if wanted() else ():
            span, own = spans[row], spans[row].throttle
            need = own.need - (1 - min(1, portion * math.sqrt(own.priority))) * (own.had + own.need)
            need = (
                own.need if portion == 1 else max(need, min(own.need, own.least_w * span.running))
            )
            if need > energy(held[row]):
                left_w += drawn_w(row, held[row])
                span = span._replace(
                    throttle=own._replace(need=need), first_need=min(need, span.first_need)
                )
                charge = profile(span, grid, now_s, left_w, Random(seed + row))
                served[row] = max(charge, held[row], key=energy)
                left_w -= drawn_w(row, served[row])
                content &= energy(served[row]) >= 0.99 * min(
                    need, own.most_w * (span.end - span.first - past * (span.first == 0))
                )
        return served, content

    best, are_full = serve(1, charges)
    if are_full or len(spans) == 1:
        return best, are_full
    low, high, fair = 0.0, 1.0, None
    for _ in range(min(MOST_TRIES, max(1, STEPS // len(spans)))):
        tried, content = serve(middle := (low + high) / 2, charges)
        low, high = (middle, high) if content else (low, middle)
        fair = tried if content or not low else fair
    return serve(1, fair or best)[0], False
