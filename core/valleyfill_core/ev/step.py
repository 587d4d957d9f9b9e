"""One EV's step of Algorithm DSC.

An EV's profiles, the columns of the paper's R, are shifts of one shape. So Rᵀx is a correlation,
and RᵀR is Toeplitz: its entries are the overlaps of the shape with its own shifts.
"""

import numpy as np

from valleyfill_core import draws
from valleyfill_core.arrays import Floats
from valleyfill_core.ev import qp
from valleyfill_core.shape import Window
from valleyfill_core.signal import NO_ROOM, NO_START, Signal, levelled


class Step:
    """Its arrays have an entry for each start in the EV's window."""

    def __init__(self, window: Window, key: int) -> None:
        self._key, self._window = key, window
        self._shape_w = np.array(window.shape.mean_w, dtype=float)
        self._slots = slice(window.first, window.last + len(window.shape))
        padded_w = np.concatenate([self._shape_w, np.zeros(window.last - window.first)])
        self._gram = qp.toeplitz(np.correlate(padded_w, self._shape_w))

    def answer(self, signal: Signal, accepted: int, seed: int) -> tuple[int, float, int]:
        """The EV's proposal, its probability of staying, and its cheapest start under the probe."""
        first = self._window.first
        cheapest = NO_START
        if signal.probe is not None:
            cheapest = first + int(self._correlate(signal.probe).argmin())
        prices, held = self.prices(signal, accepted)
        best = int(prices.argmin())
        if prices[best] == np.inf:
            return NO_ROOM, 0.0, cheapest
        # Staying put solves equation (4) exactly when no start is cheaper. Most EVs end here.
        if held >= 0 and prices[held] == prices[best]:
            return accepted, 1.0, cheapest
        if signal.others == 0:  # The limit of the formula.
            return first + best, 0.0, cheapest
        odds = qp.solve(*self.program(signal, prices, held))
        cumulative = odds.cumsum()
        draw = draws.uniform_one(self._key, seed) * cumulative[-1]
        start = first + int(cumulative.searchsorted(draw, "right"))
        return start, float(odds[held]) if held >= 0 else 0.0, cheapest

    def in_cut(self, signal: Signal) -> float:
        if signal.cut is None:
            return 0.0
        return float(np.correlate(signal.cut[self._slots], self._shape_w).min())

    def prices(self, signal: Signal, accepted: int) -> tuple[Floats, int]:
        """Rᵀ(S − r), the price of each start under the others' load; and which is the EV's own.

        No EV proposed a start outside its window, so one that is shown there counts as none.
        """
        window = self._window
        held = accepted - window.first if window.first <= accepted <= window.last else -1
        prices = self._correlate(signal.load_w)
        if held >= 0 and not signal.remark_4:
            prices -= self._gram[held]
        if signal.headroom_w is not None:
            prices += self._overload_prices(signal.headroom_w, signal.surcharge_w, held)
        return prices, held

    def program(self, signal: Signal, prices: Floats, held: int) -> tuple[Floats, Floats, int]:
        """Equation (4), as `qp.solve` takes it.

        p = argmin ‖ (S − r)/(N − 1) − r + R p ‖²
          = argmin ½ pᵀ(RᵀR)p + (Rᵀ(S − r)/(N − 1) − Rᵀr)ᵀp
        """
        linear = (prices - prices[prices.argmin()]) / signal.others
        return self._gram[0], linear - self._gram[held] if held >= 0 else linear, held

    def _correlate(self, per_slot: Floats) -> Floats:
        return np.correlate(levelled(per_slot)[self._slots], self._shape_w)

    def _overload_prices(
        self, headroom_w: Floats, surcharge_w: Floats | None, held: int
    ) -> Floats | float:
        """What each start pays for the watts that it would put over the limit."""
        length, peak_w = len(self._shape_w), self._window.shape.peak_w
        excess_w = peak_w - headroom_w[self._slots]
        if held >= 0:
            excess_w[held : held + length] -= peak_w
        if excess_w[excess_w.argmax()] <= 0:
            return 0.0
        excess_w = np.minimum(np.maximum(excess_w, 0), peak_w)
        sums = np.zeros(len(excess_w) + 1)
        (excess_w if surcharge_w is None else excess_w * surcharge_w[self._slots]).cumsum(
            out=sums[1:]
        )
        paid = sums[length:] - sums[:-length]
        return np.where(paid > 0, np.inf, 0) if surcharge_w is None else paid
