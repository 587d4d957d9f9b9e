"""The EV's step of Algorithm DSC, for any number of EVs at once.

An EV's profiles, the columns of the paper's R, are shifts of one shape. So Rᵀx is a correlation,
and RᵀR is Toeplitz: its entries are the overlaps of the shape with its own shifts.
"""

from collections.abc import Sequence

import numpy as np

from valleyfill_core import draws, qp
from valleyfill_core.arrays import Floats, Ints
from valleyfill_core.shape import Window
from valleyfill_core.signal import NO_ROOM, NO_START, Answers, Signal

_BLOCK_ENTRIES = 250_000
"""EVs times slots in one block: enough to amortise numpy's calls, and little enough to cache."""


class Fleet:
    """EVs that each have something to charge and at least one feasible start."""

    def __init__(self, ev_ids: Sequence[str], windows: Sequence[Window], slots: int) -> None:
        self._count = len(windows)
        keys = draws.keys(ev_ids)
        # Shapes are padded to the longest in their block, so those of like length go together.
        order = np.argsort([len(window.shape) for window in windows], kind="stable")
        size = max(1, _BLOCK_ENTRIES // slots)
        self._blocks = [
            (rows, Block([windows[row] for row in rows.tolist()], keys[rows]))
            for rows in (order[begin : begin + size] for begin in range(0, self._count, size))
        ]

    def answer(self, signal: Signal, accepted: Ints, seed: int) -> Answers:
        """Each EV's proposal, given the start that the transformer last accepted from it."""
        starts, cheapest = np.full((2, self._count), NO_START)
        stay = np.zeros(self._count)
        for rows, block in self._blocks:
            starts[rows], stay[rows] = block.propose(signal, accepted[rows], seed)
            if signal.probe is not None:
                cheapest[rows] = block.cheapest(signal.probe)
        return Answers(starts, stay, cheapest)


class Block:
    """EVs side by side: a row for each EV, and a column for each of `starts`."""

    def __init__(self, windows: Sequence[Window], keys: draws.Keys) -> None:
        self._keys = keys
        self._rows = np.arange(len(windows))[:, None]
        self._lengths = np.array([len(window.shape) for window in windows])[:, None]
        self._peaks_w = np.array([float(window.shape.peak_w) for window in windows])[:, None]
        first, last = np.array([(window.first, window.last) for window in windows]).T
        self.starts = np.arange(first.min(), last.max() + 1)
        self._infeasible = (self.starts < first[:, None]) | (self.starts > last[:, None])

        longest = int(self._lengths.max())
        self._shapes_w = np.zeros((len(windows), longest))
        self._overlaps = np.zeros((len(windows), longest + 1))
        for row, window in enumerate(windows):
            shape = self._shapes_w[row]
            shape[: len(window.shape)] = window.shape.mean_w
            self._overlaps[row, :-1] = np.correlate(shape, shape, "full")[longest - 1 :]
        self._covered = np.arange(longest)[:, None] + self.starts

    def propose(self, signal: Signal, accepted: Ints, seed: int) -> tuple[Ints, Floats]:
        """Draw a start for each EV. Also gives each one's probability of staying."""
        prices, own = self.prices(signal, accepted)
        lowest = prices.min(axis=1)
        # Staying put solves equation (4) exactly when no start is cheaper. Most EVs end here.
        columns = accepted - self.starts[0]
        stays = (accepted >= 0) & (prices[self._rows[:, 0], np.maximum(columns, 0)] == lowest)
        no_room = lowest == np.inf
        starts, stay = np.where(no_room, NO_ROOM, accepted), stays.astype(float)
        movers = np.flatnonzero(~stays & ~no_room)
        if len(movers):
            odds = self.odds(signal, movers, prices[movers], own[movers])
            cumulative = odds.cumsum(axis=1)
            draw = draws.uniform(self._keys[movers], seed) * cumulative[:, -1]
            starts[movers] = self.starts[(cumulative > draw[:, None]).argmax(axis=1)]
            stay[movers] = (odds * (self.starts == accepted[movers, None])).sum(axis=1)
        return starts, stay

    def odds(self, signal: Signal, rows: Ints, prices: Floats, own: Floats) -> Floats:
        """Equation (4), for the EVs in `rows`, given their `prices`.

        p = argmin ‖ (S − r)/(N − 1) − r + R p ‖²
          = argmin ½ pᵀ(RᵀR)p + (Rᵀ(S − r)/(N − 1) − Rᵀr)ᵀp
        """
        others = signal.crowd if signal.remark_4 else signal.crowd - 1
        if others == 0:  # The limit of the formula: take the cheapest start.
            return np.asarray(self.starts == self.starts[prices.argmin(axis=1), None], dtype=float)
        linear = (prices - prices.min(axis=1, keepdims=True)) / others - own
        gram_row = self._overlaps[rows].take(np.arange(len(self.starts)), axis=1, mode="clip")
        return qp.solve(gram_row, linear, warm=(own == gram_row[:, :1]).astype(float))

    def prices(self, signal: Signal, accepted: Ints) -> tuple[Floats, Floats]:
        """Rᵀ(S − r), the price of each start under the others' load; and Rᵀr."""
        longest = len(self._covered)
        apart = np.minimum(np.abs(self.starts - accepted[:, None]), longest)
        apart[accepted < 0] = longest
        own = self._overlaps[self._rows, apart]
        prices = self._correlate(signal.load_w)
        if not signal.remark_4:
            prices -= own
        if signal.headroom_w is not None:
            prices += self._overload_prices(signal.headroom_w, signal.surcharge_w, accepted)
        return prices, own

    def cheapest(self, probe: Floats) -> Ints:
        return np.asarray(self.starts[self._correlate(probe).argmin(axis=1)])

    def _correlate(self, per_slot: Floats) -> Floats:
        """Rᵀx less a constant, and infinite for the starts outside an EV's window."""
        # Every start has the same energy, so the level of x is of no account. Without it, sums of
        # whole watts stay exact, and a tie is a tie on every gateway.
        covered = (per_slot - per_slot.min()).take(self._covered, mode="clip")
        prices: Floats = self._shapes_w @ covered
        prices[self._infeasible] = np.inf
        return prices

    def _overload_prices(
        self, headroom_w: Floats, surcharge_w: Floats | None, accepted: Ints
    ) -> Floats:
        """What each start pays for the watts that it would put over the limit."""
        slots = np.arange(len(headroom_w))
        since = slots - accepted[:, None]
        mine = (accepted[:, None] >= 0) & (since >= 0) & (since < self._lengths)
        excess_w = np.clip(self._peaks_w * ~mine - headroom_w, 0, self._peaks_w)
        sums = np.zeros((len(accepted), len(slots) + 1))
        np.cumsum(excess_w * (1 if surcharge_w is None else surcharge_w), axis=1, out=sums[:, 1:])
        ends = np.minimum(self.starts + self._lengths, len(slots))
        paid = sums[self._rows, ends] - sums[:, self.starts]
        return np.where(paid > 0, np.inf, 0) if surcharge_w is None else paid
