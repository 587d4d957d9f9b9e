"""Answer a round for the EVs that it names, with the arrays kept from one round to the next."""

from collections.abc import Callable, Sequence

from valleyfill_client.machine.ev import EvState, Setting
from valleyfill_core.ev.fleet import Fleet
from valleyfill_core.ragged import Ragged
from valleyfill_core.signal import Signal
from valleyfill_protos.messages import Answer, Declaration, Ints, Profiles, Round, View

SHORT_WORK = 400 * 96**2
"""EVs times slots squared: what takes a few hundredths of a second at the most."""


class Party:
    """A gateway's EVs in one negotiation, as they were when it was made. None abstains."""

    def __init__(
        self,
        round_: Round,
        ev_ids: list[str],
        evs: Sequence[EvState | None],
        told: Sequence[Declaration | None],
        setting: Setting,
    ) -> None:
        self._key = round_.negotiation, round_.grid, round_.earliest, ev_ids
        self._ev_ids, self._evs, self._setting = ev_ids, [ev and ev.copy() for ev in evs], setting
        self._told = told
        self._fleet: Fleet | None = None
        self.is_large = len(ev_ids) * round_.grid[2] ** 2 > SHORT_WORK

    def serves(self, round_: Round, view: View) -> bool:
        return self._key == (round_.negotiation, round_.grid, round_.earliest, view.ev_ids)

    def answer(self, view: View, seed: int, probes: bool, wanted: Callable[[], bool]) -> Answer:
        round_ = view.round
        assert round_
        headroom_w, surcharge_w, cut = (
            None if row is None else row[None]
            for row in (round_.headroom_w, round_.surcharge_w, round_.cut if probes else None)
        )
        rest = round_.probe if probes else None, round_.remark_4, round_.worth_w, cut
        signal = Signal(round_.load_w, round_.crowd, headroom_w, surcharge_w, *rest)
        self._fleet = self._fleet or self._gather(round_, view.accepted)
        held = Ragged(*view.profiles) if view.profiles else None
        own = self._fleet.answer(signal, view.accepted, seed, wanted, held)
        profiles = (
            None if own.profiles is None else Profiles(own.profiles.lengths, own.profiles.flat_w)
        )
        summed_w = None if signal.probe is None else own.cheapest_w
        answers = own.starts, own.stay, own.cheapest, profiles, own.gains, summed_w, own.in_cut
        return Answer(round_.negotiation, round_.number, *answers)

    def _gather(self, round_: Round, accepted: Ints) -> Fleet:
        evs, self._evs = self._evs, []
        options = [
            ev.options(self._setting, told, round_, start) if ev and told else None
            for ev, told, start in zip(evs, self._told, accepted.tolist(), strict=True)
        ]
        return Fleet(self._ev_ids, options, round_.grid[2], 1 - round_.past)
