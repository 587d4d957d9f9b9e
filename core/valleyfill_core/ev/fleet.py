"""The step of a gateway's EVs: a few one by one, and many as blocks of arrays."""

from collections.abc import Callable, Sequence
from itertools import takewhile

import numpy as np

from valleyfill_core import draws
from valleyfill_core.arrays import Ints
from valleyfill_core.ev.block import Block
from valleyfill_core.ev.step import Step
from valleyfill_core.shape import Window
from valleyfill_core.signal import NO_START, Answers, Signal

FEW = 20
"""Up to this many EVs, numpy's cost for each call outweighs what arrays save (benchmarks/qp.py)."""
_BLOCK_ENTRIES = 250_000
"""EVs times slots in one block: enough to amortise numpy's calls, and little enough to cache."""


class Fleet:
    """Each window has a shape and a feasible start. An EV without a window abstains."""

    def __init__(self, ev_ids: Sequence[str], windows: Sequence[Window | None], slots: int) -> None:
        self._count, keys = len(windows), draws.keys(ev_ids)
        able = {row: window for row, window in enumerate(windows) if window}
        self._steps: list[tuple[int, Step]] = []
        self.blocks: list[tuple[Ints, Block]] = []
        if len(able) <= FEW:
            self._steps = [(row, Step(window, int(keys[row]))) for row, window in able.items()]
            return
        # Shapes are padded to the longest in their block, so those of like length go together.
        order = sorted(able, key=lambda row: len(able[row].shape.mean_w))
        size = max(1, _BLOCK_ENTRIES // slots)
        for rows in (order[begin : begin + size] for begin in range(0, len(order), size)):
            self.blocks.append((np.array(rows), Block([able[row] for row in rows], keys[rows])))

    def answer(
        self, signal: Signal, accepted: Ints, seed: int, wanted: Callable[[], bool] = lambda: True
    ) -> Answers:
        """Each EV's proposal, given the start that the transformer last accepted from it.

        Once the answer is no longer `wanted`, the EVs that are left abstain.
        """
        starts, stay = np.full(self._count, NO_START), np.zeros(self._count)
        cheapest = starts.copy()
        for row, step in takewhile(lambda _: wanted(), self._steps):
            starts[row], stay[row], cheapest[row] = step.answer(signal, int(accepted[row]), seed)
        for rows, block in takewhile(lambda _: wanted(), self.blocks):
            part = block.answer(signal, accepted[rows], seed)
            starts[rows], stay[rows], cheapest[rows] = part.starts, part.stay, part.cheapest
        return Answers(starts, stay, cheapest)
