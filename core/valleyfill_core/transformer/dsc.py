"""The transformer's step of Algorithm DSC, as published, and the paper's bounds."""

import numpy as np

from valleyfill_core.arrays import Bools, Floats
from valleyfill_core.shape import Shapes
from valleyfill_core.signal import Answers, Signal
from valleyfill_core.transformer.book import Book


class Dsc:
    """Broadcast the total load and N; accept every proposal."""

    surcharge, is_spent = None, False

    def __init__(self, book: Book, remark_4: bool = False) -> None:
        self._book, self._remark_4 = book, remark_4
        self.content: Bools = np.zeros(len(book.starts), dtype=bool)
        """Which EVs have shown that they would keep their start under the present load."""

    def signal(self) -> Signal:
        book = self._book
        count = len(book.starts)
        return Signal(book.signal_w(), count, remark_4=self._remark_4, worth_w=book.worth_w)

    def step(self, answers: Answers) -> None:
        book, answered = self._book, answers.starts >= 0
        plans = book.plans.taking(np.flatnonzero(answered), book.proposed(answers))
        if plans.differ(book.plans).any():
            book.accept(plans)
            self.content[:] = False
        else:
            self.content |= answered & (answers.stay == 1)

    def conclude(self) -> None:
        """The last round's plans stand."""


def escape_probability(stay: Floats) -> float:
    """The chance that a round changes the plan (Definition 5)."""
    return float(1 - np.prod(stay))


def theorem_4_gap(shapes: Shapes) -> float:
    """2 Σ Cₙ, in kW²: no equilibrium is further than this above the optimum."""
    return float(2 * np.sum((shapes.flat_w / 1000) ** 2))


def ratio_bounds(shapes: Shapes, base_kw: Floats, ev_kw: Floats) -> tuple[float, float]:
    """R̃ and R̂, the bounds on the sub-optimality ratio.

    As in Section IV-B, the plan at hand stands in for the optimal one in the denominators.
    """
    gap = theorem_4_gap(shapes)
    return gap / float(np.sum((base_kw + ev_kw) ** 2)), gap / float(ev_kw @ ev_kw)
