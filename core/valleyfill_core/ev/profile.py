"""The step of a throttled EV. It is ours, and not the paper's.

Such an EV picks a whole profile x, with signal S, accepted profile r and crowd N:

    minimise  S·x + N/2 ‖x − r‖² + surcharges + V(Σx) + its own wishes

Each slot's power is 0, or lies between the EV's least and most. At a given water level that is a
clip in each slot, and a choice of runs. So the step looks for the level that fills the EV, keeps
those runs, and fills them exactly. The problem is not convex, so the answer is not always the best.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from valleyfill_core import draws
from valleyfill_core.arrays import Bools, Floats, earliest
from valleyfill_core.ev import rounding
from valleyfill_core.ev.runs import best_part, best_runs
from valleyfill_core.ev.spans import Spans
from valleyfill_core.ev.tariff import Tariff
from valleyfill_core.signal import Signal, levelled

RUN_HALVINGS, HALVINGS = 7, 9
SCARCE = np.array([1, 1.5, 2.5, 4, 8, 16, 64, 256, 1e6])
"""Levels to try besides the tariff's bends, in units of what energy is worth to the EV."""
PAUSE = 0.15
"""Where a limit holds it back, a pause must be worth this share of its energy."""
EVEN = 0.15
"""One that pays dearly would rather draw less for longer. Its last watt costs this much more."""
WOBBLE = 0.07
"""Each EV sees the surcharges a little differently, so that not all flee the same slot."""
MOST_HASTE = 0.15
"""Of worth, over its window. With a late slot and the highest load, that is still less than all."""
LATE, FIRST, PERIOD = 0.45, 4.0, 2e-5
"""Its own wishes, in units of worth: for a late watt-slot, for one of its first energy that is a
slot late, and for each change of power, as a share of one slot at full power."""


class Judged(NamedTuple):
    power_w: Floats
    cost: Floats
    own: Floats
    """The part of the cost that the transformer does not know of."""

    def or_better(self, other: "Judged") -> "Judged":
        better = other.cost < self.cost
        return Judged(*(np.where(better, b, a) for a, b in zip(self, other, strict=True)))


class Search:
    """One round's search. Levels and energies are columns, with an entry for each EV."""

    def __init__(
        self, spans: Spans, signal: Signal, held_w: Floats, keys: draws.Keys, seed: int
    ) -> None:
        self._spans, self._throttle, self._worth_w = spans, spans.throttle, signal.worth_w
        throttle = spans.throttle
        self._shares = 1 - spans.cut_off
        self._shares[:, :1] = np.maximum(1e-3, self._shares[:, :1] - spans.past)
        self._ends_early = bool(spans.cut_off.any())
        self._unit_w = signal.worth_w * np.minimum(1, throttle.priority)
        steepest = (
            MOST_HASTE * self._unit_w / np.maximum(1, spans.inside.sum(axis=1, keepdims=True))
        )
        haste_w = np.minimum(spans.haste_w, steepest) * np.arange(held_w.shape[1])
        self._late = LATE * self._unit_w * spans.late + haste_w
        price = spans.own(levelled(signal.load_w)) - signal.crowd * held_w + self._late

        high_w, free_w, surcharge = throttle.most_w * spans.inside, None, None
        if signal.headroom_w is not None:
            free_w = np.maximum(0, throttle.ceil(held_w) + spans.own(signal.headroom_w))
            if signal.surcharge_w is None:
                high_w, free_w = throttle.floor(free_w) * spans.inside, None
            else:
                surcharge = spans.own(signal.surcharge_w) * _wobble(spans, keys, seed)
        room_w = high_w if free_w is None else free_w
        self._is_crowded = (spans.inside & (room_w < throttle.most_w)).any(axis=1, keepdims=True)
        self._pause = PAUSE * self._unit_w * (throttle.had + throttle.need) * self._is_crowded
        self._even = self._evenness(held_w, free_w, surcharge)
        self._firsts_w = self._first_energy_w(high_w, free_w, surcharge)
        low_w, crowd = np.maximum(throttle.least_w, self._firsts_w), signal.crowd + 2 * self._even
        self._tariff = Tariff(price, crowd, low_w, high_w, free_w, surcharge, throttle)

        lowest = -crowd * throttle.most_w
        levels = np.hstack(
            [lowest, self._tariff.bends(), self._worth_w * throttle.priority * SCARCE]
        )
        self._levels = np.sort(levels, axis=1)
        self._begins = np.arange(0, levels.size, levels.shape[1])[:, None]
        self._last = np.isfinite(levels).sum(axis=1, keepdims=True) - 1

    def best(self) -> Judged:
        """The runs may jump at the level that fills an EV, so those on either side are tried."""
        tariff = self._tariff

        def power_w(level: Floats) -> Floats:
            return (power_w := tariff.power_w(level)) * self._runs(power_w, level)

        below, above = self._bracket(power_w, RUN_HALVINGS)
        few, many = (few_w := power_w(below)) > 0, power_w(above) > 0
        exact_w = self._filled(self._shortened(many, few_w, below))
        if (jumps := (few != many).any(axis=1, keepdims=True)).any():
            fewer_w = self._filled(self._lengthened(few))
            better = jumps & (self._cost(fewer_w) < self._cost(exact_w))
            exact_w = np.where(better, fewer_w, exact_w)
        limit_w = np.maximum(exact_w, tariff.unpaid_w) * (exact_w > 0)
        coarse_w = rounding.coarse_w(exact_w, tariff.low_w, limit_w, self._throttle)
        rest = limit_w, self._energy(exact_w), self._shares, self._throttle
        coarse, fine = (self.judged(rounding.legal_w(each, *rest)) for each in (coarse_w, exact_w))
        return coarse.or_better(fine)

    def judged(self, power_w: Floats) -> Judged:
        tariff, throttle, drawn_w = self._tariff, self._throttle, self._throttle.ceil(power_w)
        changes = (drawn_w[:, 1:] != drawn_w[:, :-1]).sum(axis=1, keepdims=True)
        changes += (drawn_w[:, :1] > 0) * 1 + (drawn_w[:, -1:] > 0)
        own = PERIOD * self._unit_w * throttle.most_w * changes
        if self._pause.any():
            on = np.hstack([self._spans.running, power_w > 0])
            runs = (on[:, 1:] > on[:, :-1]).sum(axis=1, keepdims=True) + self._spans.running
            own += self._pause * np.maximum(0, runs - 1)
        if (first_need := self._spans.first_need) is not None:
            missing = np.maximum(0, first_need - np.cumsum(power_w * self._shares, axis=1))
            own += FIRST * self._unit_w * self._energy(missing * self._spans.inside)
        loss = self._worth_w * throttle.loss(energy := self._energy(power_w))
        if self._ends_early:
            counted = energy + np.vecdot(power_w, self._spans.cut_off)[:, None]
            unknown = loss - self._worth_w * throttle.loss(counted)
            own, loss = own + unknown, loss - unknown
        cost = self._energy(tariff.cost(power_w, drawn_w)) + loss + own
        return Judged(
            power_w, cost, own + self._energy((self._late + self._even * power_w) * power_w)
        )

    def _cost(self, power_w: Floats) -> Floats:
        """Of a profile that may go on after the EV is full."""
        energies = earliest(power_w * self._shares, self._throttle.need)
        return self.judged(energies / self._shares).cost

    def _energy(self, power_w: Floats) -> Floats:
        return np.asarray(np.vecdot(power_w, self._shares)[:, None])

    def _demand(self, level: Floats) -> Floats:
        return self._throttle.demand(level / self._worth_w)

    def _evenness(self, held_w: Floats, free_w: Floats | None, surcharge: Floats | None) -> Floats:
        """What the square of its power costs it."""
        throttle, worth_w = self._throttle, self._worth_w * self._throttle.priority
        if surcharge is None or free_w is None:
            return np.zeros(worth_w.shape)
        paid = np.minimum((surcharge * (held_w > free_w)).max(axis=1, keepdims=True), 16 * worth_w)
        return np.asarray(EVEN / 2 * paid * (paid > worth_w / 2) / throttle.most_w)

    def _first_energy_w(
        self, high_w: Floats, free_w: Floats | None, surcharge: Floats | None
    ) -> Floats | float:
        """The least power in each slot that brings its first energy as soon as can be."""
        if (need := self._spans.first_need) is None:
            return 0.0
        if surcharge is not None and free_w is not None:
            affordable = surcharge < FIRST * self._unit_w
            high_w = np.where(affordable, high_w, np.minimum(high_w, self._throttle.floor(free_w)))
        power_w = earliest(high_w * self._shares, need) / self._shares
        return np.asarray(self._throttle.ceil(power_w))

    def _gains(self, power_w: Floats, level: Floats) -> Floats:
        gains = level * power_w - self._tariff.cost(power_w, power_w)
        if self._spans.first_need is not None:
            gains += 2 * FIRST * self._unit_w * self._firsts_w
        return np.asarray(gains * self._shares)

    def _runs(self, power_w: Floats, level: Floats) -> Bools:
        gains = self._gains(power_w, level)
        barred = -2 * gains.max(axis=1, keepdims=True, initial=1) * gains.shape[1]
        gains = np.where(power_w > 0, gains, barred)
        return best_runs(gains, self._spans.starts, self._spans.running, self._pause)

    def _shortened(self, on: Bools, few_w: Floats, level: Floats) -> Bools:
        """No more slots than it can use at its least power, beside those that it surely uses."""
        least_w, demand = self._throttle.least_w, self._demand(level)
        count = np.maximum(1, (demand / least_w + self._spans.past * on[:, :1]).astype(int))
        more = np.maximum(1, (demand - self._energy(few_w)) // least_w).astype(int)
        count = np.minimum(count, (few_w > 0).sum(axis=1, keepdims=True) + more)
        if (on.sum(axis=1, keepdims=True) <= count).all():
            return on
        gains, goes_on = (
            self._gains(self._tariff.low_w * on, level),
            self._spans.running & on[:, :1],
        )
        part = best_part(on, gains, count, goes_on)
        lacks = self._energy(np.maximum(self._tariff.unpaid_w, least_w) * part) < demand
        return best_part(on, gains, count + lacks, goes_on) if lacks.any() else part

    def _lengthened(self, on: Bools) -> Bools:
        """With the best slot beside a run, where the runs are too short and energy is not dear.

        An EV that no limit holds back takes as many as it needs.
        """
        tariff, throttle = self._tariff, self._throttle
        grows = np.ones((len(on), 1), dtype=bool)
        while (lacks := grows & (self._energy(tariff.high_w * on) < throttle.need)).any():
            beside = np.zeros_like(on)
            beside[:, 1:] |= on[:, :-1]
            beside[:, :-1] |= on[:, 1:]
            power_w = np.minimum(tariff.low_w, tariff.high_w) * (beside & ~on & lacks)
            gains = self._gains(power_w, self._worth_w * throttle.priority) * (power_w > 0)
            added = (gains > 0) & (np.arange(on.shape[1]) == gains.argmax(axis=1)[:, None])
            on, grows = on | added, added.any(axis=1, keepdims=True) & ~self._is_crowded
        return on

    def _filled(self, on: Bools) -> Floats:
        below, above = self._bracket(lambda level: self._tariff.power_w(level) * on, HALVINGS)
        low_w, high_w = self._tariff.power_w(below) * on, self._tariff.power_w(above) * on
        lack = (wanted := self._demand(below)) - self._energy(low_w)
        rise = self._energy(high_w - low_w) + wanted - self._demand(above)
        return np.asarray(low_w + (high_w - low_w) * (lack / np.maximum(rise, 1e-9)).clip(0, 1))

    def _bracket(self, power_w: Callable[[Floats], Floats], halvings: int) -> tuple[Floats, Floats]:
        """A level that leaves the EV wanting, and a near one that does not.

        Prices come in clusters that lie far apart, so it is their ranks that are halved.
        """
        rank, width = np.zeros(self._last.shape), self._last * 1.0
        for _ in range(halvings):
            width = width / 2
            level = self._level(rank + width)
            rank += width * (self._energy(power_w(level)) < self._demand(level))
        return self._level(rank), self._level(rank + width)

    def _level(self, rank: Floats) -> Floats:
        whole = np.minimum(rank.astype(int), self._last - 1)
        lower = self._levels.take(at := self._begins + whole)
        return np.asarray(lower + (rank - whole) * (self._levels.take(at + 1) - lower))


def _wobble(spans: Spans, keys: draws.Keys, seed: int) -> Floats:
    """A wave around 1, of a length and a phase that each EV draws."""
    phase, waves = (draws.uniform(keys, draws.derive(seed, use))[:, None] for use in (1, 2))
    turns = (phase + spans.slots * (1 + 2 * waves) / 96).astype(np.float32)
    return np.asarray(1 + WOBBLE * np.sin(2 * np.pi * turns), dtype=float)
