"""The step of a gateway's EVs, of either kind: a few one by one, and many as blocks of arrays."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import takewhile

import numpy as np

from valleyfill_core import draws
from valleyfill_core.arrays import Floats, Ints
from valleyfill_core.ev.block import Block
from valleyfill_core.ev.spans import Span
from valleyfill_core.ev.step import Step
from valleyfill_core.ev.throttled import Throttled
from valleyfill_core.ragged import Ragged
from valleyfill_core.shape import Window
from valleyfill_core.signal import NO_START, Answers, Signal

FEW = 20
"""Up to this many EVs, numpy's cost for each call outweighs what arrays save (benchmarks/qp.py)."""
_BLOCK_ENTRIES = 250_000
"""EVs times slots in one block: enough to amortise numpy's calls, and little enough to cache."""
_LEAST_REACH = 96
_THROTTLED_ENTRIES = 14_000
"""Their step has many more arrays in use at once."""


class Fleet:
    """Each window has a shape and a feasible start, and each span a slot. None abstains.

    `first_share` is how much of the first slot is still to come.
    """

    def __init__(
        self,
        ev_ids: Sequence[str],
        windows: Sequence[Window | Span | None],
        slots: int,
        first_share: float = 1.0,
        places: Ints | None = None,
    ) -> None:
        self._places = np.zeros(len(windows), dtype=np.int64) if places is None else places
        self._count, self._slots, keys = len(windows), slots, draws.keys(ev_ids)
        spans = {row: span for row, span in enumerate(windows) if isinstance(span, Span)}
        self._throttled = [
            (np.array(rows), Throttled([spans[row] for row in rows], keys[rows], first_share))
            for rows in _of_like_width(spans)
        ]
        able = {row: window for row, window in enumerate(windows) if isinstance(window, Window)}
        self._steps: list[tuple[int, Step]] = []
        self.blocks: list[tuple[Ints, Block]] = []
        if len(able) <= FEW:
            self._steps = [(row, Step(window, int(keys[row]))) for row, window in able.items()]
            return
        for rows in _of_like_time(able):
            self.blocks.append((np.array(rows), Block([able[row] for row in rows], keys[rows])))

    def answer(
        self,
        signal: Signal,
        accepted: Ints,
        seed: int,
        wanted: Callable[[], bool] = lambda: True,
        profiles: Ragged | None = None,
    ) -> Answers:
        """Each EV's proposal, given the start and the profile that the transformer last accepted.

        Once the answer is no longer `wanted`, the EVs that are left abstain.
        """
        starts, stay = np.full(self._count, NO_START), np.zeros(self._count)
        cheapest, in_cut = starts.copy(), 0.0
        for row, step in takewhile(lambda _: wanted(), self._steps):
            own = signal.at(self._places[row])
            starts[row], stay[row], cheapest[row] = step.answer(own, int(accepted[row]), seed)
            in_cut += step.in_cut(own)
        for rows, block in takewhile(lambda _: wanted(), self.blocks):
            part = block.answer(signal.at(self._places[rows]), accepted[rows], seed)
            starts[rows], stay[rows], cheapest[rows] = part.starts, part.stay, part.cheapest
            in_cut += part.in_cut
        if not self._throttled:
            return Answers(starts, stay, cheapest, in_cut=in_cut)

        held = Ragged.joined(self._count, []) if profiles is None else profiles
        gains, proposed = np.zeros(self._count), list[tuple[Ints, Ragged]]()
        cheapest_w: Floats = np.zeros(self._slots)
        for rows, throttled in takewhile(lambda _: wanted(), self._throttled):
            own = signal.at(self._places[rows])
            part = throttled.answer(own, accepted[rows], held.take(rows), seed)
            starts[rows], stay[rows], cheapest[rows] = part.starts, part.stay, part.cheapest
            assert part.profiles is not None
            proposed.append((rows, part.profiles))
            gains[rows], in_cut = part.gains, in_cut + part.in_cut
            cheapest_w += 0 if part.cheapest_w is None else part.cheapest_w
        changes = Ragged.joined(self._count, proposed)
        return Answers(starts, stay, cheapest, changes, gains, cheapest_w, in_cut)


def _of_like_time(windows: dict[int, Window]) -> Iterator[list[int]]:
    """A block spans all its EVs' windows, and pads their shapes to the longest."""
    reach = max(_LEAST_REACH, *(window.last - window.first for window in windows.values()))
    size, eras = max(1, _BLOCK_ENTRIES // reach), defaultdict[int, list[int]](list)
    for row in sorted(windows, key=lambda row: len(windows[row].shape.mean_w)):
        eras[windows[row].first // reach].append(row)
    for rows in eras.values():
        yield from (rows[begin : begin + size] for begin in range(0, len(rows), size))


def _of_like_width(spans: dict[int, Span]) -> Iterator[list[int]]:
    rows: list[int] = []
    for row in sorted(spans, key=lambda row: spans[row].end - spans[row].first):
        rows.append(row)
        if len(rows) * (spans[row].end - spans[row].first) >= _THROTTLED_ENTRIES:
            yield rows
            rows = []
    if rows:
        yield rows
