"""The step of `step.Step` for many EVs at once, with the same answers."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from valleyfill_core import draws
from valleyfill_core.arrays import Floats, Ints
from valleyfill_core.ev import qp, qp_batch
from valleyfill_core.shape import Shapes, Window
from valleyfill_core.signal import NO_ROOM, NO_START, Answers, Signal, levelled


class Block:
    """EVs side by side: a row for each EV, and a column for each of `starts`."""

    def __init__(self, windows: Sequence[Window], keys: draws.Keys) -> None:
        shapes = Shapes([window.shape for window in windows])
        self._keys, self._rows = keys, np.arange(len(windows))
        self._lengths, self._peaks_w = shapes.lengths[:, None], shapes.peaks_w[:, None].astype(int)
        self._first = np.array([window.first for window in windows])
        self._last = np.array([window.last for window in windows])
        self.starts = np.arange(self._first.min(), self._last.max() + 1)
        early, late = self.starts < self._first[:, None], self.starts > self._last[:, None]
        self._infeasible = early | late

        longest = int(self._lengths.max())
        padded_w = np.zeros((len(windows), 2 * longest))
        padded_w[np.arange(2 * longest) < self._lengths] = shapes.flat_w
        self._shapes_w = padded_w[:, :longest].astype(np.float32)  # Exact up to 16 MW.
        shifted_w = sliding_window_view(padded_w, longest, axis=1)
        self._overlaps = np.einsum(
            "ijk,ik->ij", shifted_w, padded_w[:, :longest]
        )  # The last is zero.
        self._covered = np.arange(longest)[:, None] + self.starts
        self._apart = qp.toeplitz(np.minimum(np.arange(len(self.starts)), longest))

    def answer(self, signal: Signal, accepted: Ints, seed: int) -> Answers:
        cheapest = np.full(len(accepted), NO_START)
        if signal.probe is not None:
            cheapest = self.starts[self._correlate(levelled(signal.probe)).argmin(axis=1)]
        prices, held = self.prices(signal, accepted)
        best = prices.argmin(axis=1)
        lowest = prices[self._rows, best]
        no_room = lowest == np.inf
        stays = (held >= 0) & (prices[self._rows, held] == lowest) & ~no_room
        starts = np.where(no_room, NO_ROOM, np.where(stays, accepted, self.starts[best]))
        stay, movers = stays.astype(float), np.flatnonzero(~stays & ~no_room)
        if signal.others and len(movers):
            held = held[movers]
            odds = qp_batch.solve(*self.program(signal, movers, prices[movers], held))
            cumulative = odds.cumsum(axis=1)
            draw = draws.uniform(self._keys[movers], seed) * cumulative[:, -1]
            starts[movers] = self.starts[(cumulative > draw[:, None]).argmax(axis=1)]
            stay[movers] = odds[np.arange(len(movers)), held] * (held >= 0)
        return Answers(starts, stay, cheapest, in_cut=self._in_cut(signal))

    def prices(self, signal: Signal, accepted: Ints) -> tuple[Floats, Ints]:
        inside = (self._first <= accepted) & (accepted <= self._last)
        held = np.where(inside, accepted - self.starts[0], -1)
        prices = self._correlate(levelled(signal.load_w))
        if not signal.remark_4:
            prices -= self._own(self._rows, held)
        if signal.headroom_w is not None:
            prices += self._overload_prices(signal.headroom_w, signal.surcharge_w, held)
        return prices, held

    def program(
        self, signal: Signal, rows: Ints, prices: Floats, held: Ints
    ) -> tuple[Floats, Floats, Ints]:
        linear = (prices - prices.min(axis=1, keepdims=True)) / signal.others
        return self._own(rows, np.zeros_like(held)), linear - self._own(rows, held), held

    def _own(self, rows: Ints, held: Ints) -> Floats:
        """Rᵀr: the overlap of each start with the one that is held."""
        apart, width = self._apart[held], self._overlaps.shape[1]
        apart[held < 0] = width - 1
        return np.asarray(self._overlaps.take(apart + (rows * width)[:, None]))

    def _overload_prices(
        self, headroom_w: Floats, surcharge_w: Floats | None, held: Ints
    ) -> Floats:
        """Each EV's sums begin at its own window, so they round as its lone step's do."""
        first, lengths, peaks_w = self.starts[0], self._lengths, self._peaks_w
        used = slice(first, int((self._last[:, None] + lengths).max()))
        slots, own = np.arange(used.stop - first), held[:, None]
        adds = (own < 0) | (slots < own) | (slots >= own + lengths)
        excess_w = np.minimum(np.maximum(peaks_w * adds - headroom_w[..., used], 0), peaks_w)
        if surcharge_w is not None:
            excess_w *= surcharge_w[..., used] * (slots >= (self._first - first)[:, None])
        sums, count = np.zeros((len(held), len(slots) + 1)), len(self.starts)
        excess_w.cumsum(axis=1, out=sums[:, 1:])
        ends = np.minimum(slots[:count] + lengths, len(slots))
        paid = np.take_along_axis(sums, ends, axis=1) - sums[:, :count]
        return np.where(paid > 0, np.inf, 0) if surcharge_w is None else paid

    def _in_cut(self, signal: Signal) -> float:
        if signal.cut is None:
            return 0.0
        if signal.cut.ndim == 1:
            return float(self._correlate(signal.cut).min(axis=1).sum())
        keys = [cut.tobytes() for cut in signal.cut]  # Many EVs share a place.
        least = {key: self._correlate(np.frombuffer(key)).min(axis=1) for key in set(keys)}
        return float(sum(least[key][row] for row, key in enumerate(keys)))

    def _correlate(self, per_slot: Floats) -> Floats:
        """Infinite for the starts outside an EV's window."""
        prices: Floats = self._shapes_w.astype(float) @ per_slot.take(self._covered, mode="clip")
        np.putmask(prices, self._infeasible, np.inf)
        return prices
