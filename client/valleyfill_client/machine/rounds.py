"""Answer a round for the EVs that it names, with the arrays kept from one round to the next."""

from collections.abc import Sequence

from valleyfill_core.ev.fleet import Fleet
from valleyfill_core.shape import Window
from valleyfill_core.signal import Signal
from valleyfill_protos.messages import Answer, Ints, Round


class Party:
    """A gateway's EVs in one negotiation. One without a window abstains."""

    def __init__(
        self, ev_ids: list[str], windows: Sequence[Window | None], accepted: Ints, slots: int
    ) -> None:
        self._fleet = Fleet(ev_ids, list(map(_usable, windows, accepted.tolist())), slots)

    def answer(self, round_: Round, accepted: Ints, seed: int, probes: bool) -> Answer:
        signal = Signal(
            round_.load_w,
            round_.crowd,
            round_.headroom_w,
            round_.surcharge_w,
            round_.probe if probes else None,
            round_.remark_4,
        )
        own = self._fleet.answer(signal, accepted, seed)
        return Answer(round_.negotiation, round_.number, own.starts, own.stay, own.cheapest)


def _usable(window: Window | None, accepted: int) -> Window | None:
    """None if there is nothing to choose, or if the EV holds a start outside the window."""
    if not (window and window.shape.mean_w and window.first <= window.last):
        return None
    return window if accepted < 0 or window.first <= accepted <= window.last else None
