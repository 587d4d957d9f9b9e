"""Answer a round for the EVs that it names, with the arrays kept from one round to the next."""

from collections.abc import Callable, Sequence

from valleyfill_client.machine.ev import EvState, Setting
from valleyfill_core.ev.fleet import Fleet
from valleyfill_core.grid import Grid
from valleyfill_core.shape import Window
from valleyfill_core.signal import Signal
from valleyfill_protos.messages import Answer, Ints, Round, View

SHORT_WORK = 400 * 96**2
"""EVs times slots squared: what takes a few hundredths of a second at the most."""


class Party:
    """A gateway's EVs in one negotiation, as they were when it was made. None abstains."""

    def __init__(
        self, round_: Round, ev_ids: list[str], evs: Sequence[EvState | None], setting: Setting
    ) -> None:
        self._key = round_.negotiation, round_.grid, round_.earliest, ev_ids
        self._ev_ids, self._evs, self._setting = ev_ids, [ev and ev.copy() for ev in evs], setting
        self._fleet: Fleet | None = None
        self.is_large = len(ev_ids) * round_.grid[2] ** 2 > SHORT_WORK

    def serves(self, round_: Round, view: View) -> bool:
        return self._key == (round_.negotiation, round_.grid, round_.earliest, view.ev_ids)

    def answer(
        self, round_: Round, accepted: Ints, seed: int, probes: bool, wanted: Callable[[], bool]
    ) -> Answer:
        signal = Signal(
            round_.load_w,
            round_.crowd,
            round_.headroom_w,
            round_.surcharge_w,
            round_.probe if probes else None,
            round_.remark_4,
        )
        self._fleet = self._fleet or self._gather(round_, accepted)
        own = self._fleet.answer(signal, accepted, seed, wanted)
        return Answer(round_.negotiation, round_.number, own.starts, own.stay, own.cheapest)

    def _gather(self, round_: Round, accepted: Ints) -> Fleet:
        grid, evs, self._evs = Grid(*round_.grid), self._evs, []
        earliest_s = grid.time_s(round_.earliest)
        windows = (ev.window(self._setting, grid, earliest_s) if ev else None for ev in evs)
        return Fleet(self._ev_ids, list(map(_usable, windows, accepted.tolist())), grid.slots)


def _usable(window: Window | None, accepted: int) -> Window | None:
    """None if there is nothing to choose, or if the EV holds a start outside the window."""
    if not (window and window.shape.mean_w and window.first <= window.last):
        return None
    return window if accepted < 0 or window.first <= accepted <= window.last else None
