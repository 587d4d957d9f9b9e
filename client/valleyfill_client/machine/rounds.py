"""Answer a round for the EVs that it names, with the arrays kept from one round to the next."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial

from valleyfill_client.machine.ev import EvState, Setting
from valleyfill_client.machine.job import Job
from valleyfill_client.machine.outbox import Outbox
from valleyfill_core import draws
from valleyfill_core.ev.fleet import Fleet
from valleyfill_core.ragged import Ragged
from valleyfill_core.signal import Signal
from valleyfill_protos.messages import Answer, Declaration, Profiles, Round, View

SHORT_WORK = 400 * 96**2
"""EVs times slots squared: what takes a few hundredths of a second at the most."""
FIRST_WORKING_S, WORKING_EVERY_S = 0.1, 1.0
"""Most answers are ready before the first, and one that is then lost holds up no round."""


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
        # A throttled EV's step grows with its pauses too, and even one can take that long.
        throttles = any(declared and declared.throttle for declared in told)
        self.is_large = throttles or len(ev_ids) * round_.grid[2] ** 2 > SHORT_WORK

    def serves(self, round_: Round, view: View) -> bool:
        return self._key == (round_.negotiation, round_.grid, round_.earliest, view.ev_ids)

    def answer(self, view: View, seed: int, probes: bool, wanted: Callable[[], bool]) -> Answer:
        round_ = view.round
        assert round_
        rows = round_.headroom_w, round_.surcharge_w, round_.cut
        own_rows = [None if row is None else row[None] for row in rows]
        headroom_w, surcharge_w, cut = view.places[1:] if view.places else own_rows
        rest = round_.probe if probes else None, round_.remark_4, round_.worth_w
        signal = Signal(
            round_.load_w, round_.crowd, headroom_w, surcharge_w, *rest, cut if probes else None
        )
        self._fleet = self._fleet or self._gather(round_, view)
        held = Ragged(*view.profiles) if view.profiles else None
        own = self._fleet.answer(signal, view.accepted, seed, wanted, held)
        profiles = (
            None if own.profiles is None else Profiles(own.profiles.lengths, own.profiles.flat_w)
        )
        summed_w = None if signal.probe is None else own.cheapest_w
        answers = own.starts, own.stay, own.cheapest, profiles, own.gains, summed_w, own.in_cut
        return Answer(round_.negotiation, round_.number, *answers)

    def _gather(self, round_: Round, view: View) -> Fleet:
        evs, self._evs = self._evs, []
        options = [
            ev.options(self._setting, told, round_, start) if ev and told else None
            for ev, told, start in zip(evs, self._told, view.accepted.tolist(), strict=True)
        ]
        places = view.places.of if view.places else None
        return Fleet(self._ev_ids, options, round_.grid[2], 1 - round_.past, places)


class Rounds:
    """The round that waits for an answer, and the answer that waits to be sent."""

    def __init__(self, seed: int, probes: bool) -> None:
        self._seed, self._probes = seed, probes
        self._asking: View | None = None
        self._heard = (0, 0)
        self._began_s, self._lasted_s = 0.0, (0.0, 0.0)
        self._party: Party | None = None
        self._answer: Answer | None = None
        self.working_s = math.inf
        """When the transformer is next told that an answer is being worked on."""

    @property
    def is_working(self) -> bool:
        return self.working_s < math.inf

    @property
    def slowest_s(self) -> float:
        """How long this negotiation has taken so far, or the one before, if that took longer."""
        return max(self._lasted_s)

    def hear(self, view: View, round_: Round, now_s: float) -> None:
        if self._heard[0] != round_.negotiation:
            self._began_s, self._lasted_s = now_s, (self._lasted_s[1], 0.0)
        if self._heard != (round_.negotiation, round_.number):
            self._asking, self._heard = view, (round_.negotiation, round_.number)
            self._lasted_s = self._lasted_s[0], now_s - self._began_s

    def shift(self, step_s: float) -> None:
        self.working_s += step_s
        self._began_s += step_s

    def forget_party(self) -> None:
        """Its EVs may have changed."""
        self._party = None

    def drop_work(self) -> None:
        self._party, self.working_s = None, math.inf

    def lose_link(self) -> None:
        self._asking, self._answer, self._heard = None, None, (0, 0)

    def next_job(
        self, evs: Mapping[str, EvState], outbox: Outbox, setting: Setting, now_s: float
    ) -> Job[Answer] | None:
        if not ((view := self._asking) and (round_ := view.round)):
            return None
        if not (self._party and self._party.serves(round_, view)):
            # An EV of which the transformer has an older picture would answer amiss.
            able = [None if ev_id in outbox.unheard else evs.get(ev_id) for ev_id in view.ev_ids]
            told = list(map(outbox.told.get, view.ev_ids))
            self._party = Party(round_, view.ev_ids, able, told, setting)
        seed = round_.seed
        if seed is None:
            seed = draws.derive(self._seed + round_.negotiation, round_.number)
        self._asking, self.working_s = None, now_s + FIRST_WORKING_S
        work = partial(self._party.answer, view, seed, self._probes)
        return Job(work, self._keep, self._party.is_large)

    def take_news(self, now_s: float) -> tuple[Answer | None, bool]:
        """An answer, and whether it is time to say that one is being worked on."""
        answer, self._answer = self._answer, None
        if working := now_s >= self.working_s:
            self.working_s = now_s + WORKING_EVERY_S
        return answer, working

    def _keep(self, answer: Answer, _: float) -> None:
        self._answer, self.working_s = answer, math.inf
