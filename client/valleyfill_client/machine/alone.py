"""Throttled EVs without a transformer take their usual step, under a signal of their own."""

from collections.abc import Sequence

import numpy as np

from valleyfill_core.arrays import Floats
from valleyfill_core.ev.spans import Span
from valleyfill_core.ev.throttled import Throttled
from valleyfill_core.grid import Grid
from valleyfill_core.ragged import Ragged
from valleyfill_core.signal import NO_START, Signal
from valleyfill_protos.messages import Charge

WAVE = 0.5
"""How far each picture of the room is bent, so that separate gateways do not choose alike."""


def profiles(
    spans: Sequence[Span],
    grid: Grid,
    now_s: float,
    free_w: Floats | None,
    phase: float,
) -> list[Charge | None]:
    """Each spreads its energy roughly as the room is, and takes no more than its row of that."""
    first, end = min(span.first for span in spans), max(span.end for span in spans)
    most_w = max(span.throttle.most_w for span in spans)
    room = np.ones(grid.slots) if free_w is None else np.maximum(0, free_w).mean(axis=0)
    room = room / max(1, room[first:end].max())
    turns = (np.arange(grid.slots) - first) / (end - first) / 1.5 + phase
    load_w = -np.rint(most_w * room * (1 + WAVE * np.cos(2 * np.pi * turns)))
    worth_w = 20 * most_w / min(span.throttle.priority for span in spans)
    signal = Signal(load_w, crowd=2, headroom_w=free_w, worth_w=worth_w)
    first_share, count = max(1e-3, (grid.time_s(1) - now_s) / grid.slot_s), len(spans)
    step = Throttled(spans, np.zeros(count, np.uint64), first_share)
    answer = step.answer(signal, np.full(count, NO_START), Ragged.of([()] * count), seed=0)
    assert answer.profiles is not None
    shapes_w = (tuple(answer.profiles.row(row).astype(int).tolist()) for row in range(count))
    return [
        Charge(float(grid.time_s(start)), shape_w) if any(shape_w) else None
        for start, shape_w in zip(answer.starts.tolist(), shapes_w, strict=True)
    ]
