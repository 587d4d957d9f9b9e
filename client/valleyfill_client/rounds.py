"""Answer a round for the EVs that it names, with the arrays kept from one round to the next."""

from collections.abc import Sequence

import numpy as np

from valleyfill_core.fleet import Fleet
from valleyfill_core.shape import Window
from valleyfill_core.signal import NO_START, Signal
from valleyfill_protos.messages import Answer, Ints, Round


class Party:
    """A gateway's EVs in one negotiation. One without a window abstains."""

    def __init__(
        self, ev_ids: list[str], windows: Sequence[Window | None], accepted: Ints, slots: int
    ) -> None:
        able = [
            (row, window)
            for row, (window, start) in enumerate(zip(windows, accepted.tolist(), strict=True))
            if window and window.shape and window.first <= window.last
            if start < 0 or window.first <= start <= window.last
        ]
        self._rows = np.array([row for row, _ in able], dtype=np.int64)
        self._first = np.array([window.first for _, window in able], dtype=np.int64)
        self._last = np.array([window.last for _, window in able], dtype=np.int64)
        self._fleet = Fleet([ev_ids[row] for row, _ in able], [w for _, w in able], slots)

    def answer(self, round_: Round, accepted: Ints, seed: int, probes: bool) -> Answer:
        signal = Signal(
            round_.load_w,
            round_.crowd,
            round_.headroom_w,
            round_.surcharge_w,
            round_.probe if probes else None,
            round_.remark_4,
        )
        own = accepted[self._rows]
        # No EV proposed a start outside its window, so a transformer that shows one is ignored.
        own[(own < self._first) | (own > self._last)] = NO_START
        answers = self._fleet.answer(signal, own, seed)
        starts, cheapest = np.full((2, len(accepted)), NO_START)
        stay = np.zeros(len(accepted))
        starts[self._rows], stay[self._rows] = answers.starts, answers.stay
        cheapest[self._rows] = answers.cheapest
        return Answer(round_.negotiation, round_.number, starts, stay, cheapest)
