"""The price of each watt over a limit, while the limits are not firm.

It rises where a slot stays overloaded. How it does, and who gives way when no price helps, depends
on the fleet: see `packing` for the paper's EVs, and `auction` where throttled EVs take part.
"""

from abc import ABC, abstractmethod

import numpy as np

from valleyfill_core.arrays import Bools, Floats, Ints
from valleyfill_core.limits import Limits
from valleyfill_core.transformer.book import Book
from valleyfill_core.transformer.shed import to_shed


class Surcharge(ABC):
    def __init__(
        self, book: Book, limits: Limits, granted: Bools, random: np.random.Generator
    ) -> None:
        self._book, self._limits, self._granted, self._random = book, limits, granted, random
        self._peak_w = float(book.shapes.peaks_w.max(initial=1))
        self._unit_w = max(float(book.signal_w().std()), self._peak_w)
        self._pressure = np.ones(limits.room_w.shape)
        self.left_out: Bools = np.zeros(len(granted), dtype=bool)
        """These get only room that is free, and none is made for them."""
        self.worth_w = 0.0
        """At this price the first EV begins to do without. 0 if none can."""

    @property
    def prices_w(self) -> Floats:
        """Slots down, and the rows of the limits across."""
        return np.rint(self._pressure * self._unit_w)

    def terms(self, headroom_w: Floats) -> tuple[Floats, Floats | None]:
        """The headroom and the surcharge of each place.

        That is the weighted sum over the rows that are overloaded, or else about to be.
        """
        free_w, prices_w, own_w = self._limits.free_at_each_w(headroom_w), self.prices_w, []
        margins_w = np.where(free_w < 0, -1e-3, free_w + self._peak_w / 4)
        for weights, margin_w in zip(self._limits.weights, margins_w, strict=True):
            own_w.append((prices_w * (headroom_w <= margin_w[:, None] * weights)) @ weights)
        return free_w, np.array(own_w)

    @abstractmethod
    def open(self) -> None:
        """The limits cease to be firm. The plans as they stand are the ones to beat."""

    @abstractmethod
    def press(self, proposals: Ints, may_end: bool) -> bool:
        """After a round in which the limits were not firm. True if they are from now on."""

    @abstractmethod
    def conclude(self) -> None:
        """There is no further round."""

    def _overload_w(self) -> Floats:
        headroom_w = self._book.headroom_w()
        assert headroom_w is not None
        return np.maximum(0, -headroom_w)

    def _to_shed(self) -> Ints:
        return to_shed(self._book, self._granted, self._lots())

    def _lots(self) -> Floats:
        return self._random.random(len(self._granted))
