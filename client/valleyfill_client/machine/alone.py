"""A throttled EV without a transformer takes its usual step, under a signal of its own."""

import numpy as np

from valleyfill_core.arrays import Floats
from valleyfill_core.ev.spans import Span
from valleyfill_core.ev.throttled import Throttled
from valleyfill_core.grid import Grid
from valleyfill_core.ragged import Ragged
from valleyfill_core.signal import NO_START, Signal
from valleyfill_protos.messages import Charge

WAVE = 0.5
"""How far each EV's picture of the room is bent, so that separate gateways do not choose alike."""


def profile(
    span: Span, grid: Grid, now_s: float, free_w: Floats | None, phase: float
) -> Charge | None:
    """It spreads its energy roughly as the room is spread, and takes no more than there is."""
    if free_w is not None and free_w[span.first : span.end].max() < span.throttle.least_w:
        return None
    slots, most_w = np.arange(grid.slots), span.throttle.most_w
    room = np.ones(grid.slots) if free_w is None else np.maximum(0, free_w)
    room = room / max(1, room[span.first : span.end].max())
    phases = (slots - span.first) / (span.end - span.first) / 1.5 + phase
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
