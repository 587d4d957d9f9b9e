"""Throttled EVs' answer to a round. `profile` has their step."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from valleyfill_core import draws
from valleyfill_core.arrays import Floats, Ints
from valleyfill_core.ev.profile import Search
from valleyfill_core.ev.spans import Span, Spans
from valleyfill_core.ragged import Ragged
from valleyfill_core.signal import NO_START, Answers, Signal

_Label = TypeVar("_Label", np.int64, np.float64)
_STRAYING = 1e6
"""What it is worth to leave a profile that lies outside the window: more than all else."""


class Throttled:
    def __init__(self, spans: Sequence[Span], keys: draws.Keys, first_share: float) -> None:
        self._spans, self._keys = Spans(spans, first_share), keys

    def answer(self, signal: Signal, accepted: Ints, profiles: Ragged, seed: int) -> Answers:
        spans, energies = self._spans, profiles.sums()
        held_w = spans.unpacked(accepted, profiles)
        strays = held_w.sum(axis=1) < energies
        search = Search(spans, signal, held_w, self._keys, seed)
        best, held = search.best(), search.judged(held_w)
        stays = (accepted >= 0) & ~strays & (best.cost >= held.cost)[:, 0]
        gains = (held.own - best.own)[:, 0]
        gains += strays * _STRAYING * signal.worth_w * spans.throttle.need[:, 0]
        starts, proposed = spans.packed(best.power_w, ~stays)

        cheapest, cheapest_w, in_cut = np.full(len(accepted), NO_START), None, 0.0
        if signal.probe is not None:
            slots, power_w = self._cheapest(signal.probe, energies[:, None], spans.slots)
            cheapest_w = np.bincount(slots.ravel(), power_w.ravel(), len(signal.probe)).astype(
                float
            )
            cheapest = accepted
        if signal.cut is not None:
            shares = spans.own(signal.cut)
            in_cut = float(np.vdot(*self._cheapest(signal.cut, spans.throttle.need, shares)))
        starts = np.where(stays, accepted, starts)
        return Answers(starts, stays * 1.0, cheapest, proposed, gains * ~stays, cheapest_w, in_cut)

    def _cheapest(
        self, prices: Floats, energy: Floats, labels: NDArray[_Label]
    ) -> tuple[NDArray[_Label], Floats]:
        """Its slots' labels and its powers, if it had no least power and paused freely."""
        spans, most_w = self._spans, self._spans.throttle.most_w
        order = np.where(spans.inside, spans.own(prices), np.inf).argsort(axis=1)
        power_w = (energy - most_w * np.arange(order.shape[1])).clip(0, most_w) * spans.inside
        return np.take_along_axis(labels, order, axis=1), power_w
