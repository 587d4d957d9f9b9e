"""The price of each watt over a limit, and what is done when no price helps.

It grows for as long as its slot stays overloaded, so the overload is pushed around until it finds
room. If that stops helping, some EVs are left out.
"""

import numpy as np

from valleyfill_core.arrays import Bools, Floats, Ints
from valleyfill_core.limits import Limits
from valleyfill_core.transformer.book import Book
from valleyfill_core.transformer.shed import shed, to_shed

GROWTH, DECAY, RANGE = 6.0, 0.9, 1e9


class Surcharge:
    """`patience` is how many rounds without a new lowest overload it takes to give up on one EV.

    It gives up on many sooner.
    """

    def __init__(
        self, book: Book, limits: Limits, granted: Bools, random: np.random.Generator, patience: int
    ) -> None:
        self._book, self._limits, self._granted, self._random = book, limits, granted, random
        self._peak_w = float(book.shapes.peaks_w.max(initial=1))
        self._unit_w = max(float(book.signal_w().std()), self._peak_w)
        self._pressure = np.ones(limits.room_w.shape)
        self._lowest_overload_w, self._best = np.inf, book.plans
        self._stalled, self._patience = 0, patience
        self.left_out: Bools = np.zeros(len(granted), dtype=bool)
        self.worth_w = 0.0
        """At this price the first EV begins to do without. 0 if none can."""

    @property
    def prices_w(self) -> Floats:
        """Slots down, and the rows of the limits across."""
        return np.rint(self._pressure * self._unit_w)

    def at_place(self, headroom_w: Floats, free_w: Floats, place: int) -> Floats:
        """The weighted sum over the rows that are overloaded, or else about to be."""
        weights = self._limits.weights[place]
        margin_w = np.where(free_w < 0, -1e-3, free_w + self._peak_w / 4)
        return np.asarray((self.prices_w * (headroom_w <= margin_w[:, None] * weights)) @ weights)

    def press(self, overload_w: Floats, may_end: bool) -> bool:
        """After a round that left this overload. True if the limits are firm from now on."""
        # Uneven growth keeps the overload from going round in a circle.
        growth = self._random.uniform(1, GROWTH, overload_w.shape)
        self._pressure = np.maximum(1, self._pressure * np.where(overload_w, growth, DECAY))
        if self._pressure.max() > RANGE:
            self._pressure **= 0.5
        self._stalled += 1
        if overload_w.sum() < 0.95 * self._lowest_overload_w:
            self._lowest_overload_w, self._best = overload_w.sum(), self._book.plans
            self._stalled = 0
        elif self._stalled >= 3 and self._stalled * len(self._to_shed()) >= self._patience:
            self._return_to_best()
            self._leave_out(self._to_shed())
        return False

    def _return_to_best(self) -> None:
        book, best = self._book, self._best
        book.accept(
            book.plans.taking(np.flatnonzero((book.starts >= 0) & (best.starts >= 0)), best)
        )
        self._lowest_overload_w = np.inf
        self._pressure **= 0.5

    def _leave_out(self, rows: Ints) -> None:
        """Only some go, as their room may do for the rest."""
        shed(self._book, rows := rows[: -(-len(rows) // 3)])
        self.left_out[rows] = True

    def _to_shed(self) -> Ints:
        return to_shed(self._book, self._granted, self._lots())

    def _lots(self) -> Floats:
        return self._random.random(len(self._granted))
