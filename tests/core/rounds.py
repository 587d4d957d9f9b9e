"""The product's own steps, applied to a literal problem."""

import numpy as np

from valleyfill_core import draws
from valleyfill_core.cost import Quadratic
from valleyfill_core.ev import qp
from valleyfill_core.ev.fleet import Fleet
from valleyfill_core.ev.step import Step
from valleyfill_core.limits import Limits
from valleyfill_core.shape import Shapes
from valleyfill_core.signal import Signal
from valleyfill_core.transformer.book import Book
from valleyfill_core.transformer.dsc import Dsc


def ids(problem):
    return [f"ev{ev}" for ev in range(len(problem.windows))]


def fleet_of(problem):
    return Fleet(ids(problem), problem.windows, len(problem.base_w))


def book_of(problem, plan=None, room_w=None):
    shapes = Shapes([window.shape for window in problem.windows])
    starts = None if plan is None else np.array(plan)
    limits = None if room_w is None else Limits.total(room_w)
    return Book(shapes, problem.base_w, Quadratic(), limits, starts)


def signal_at(problem, plan, **more):
    return Signal(problem.total_w(plan), len(plan), **more)


def odds_at(problem, plan, **more):
    """Each EV's distribution over its own feasible starts."""
    signal, steps = signal_at(problem, plan, **more), [Step(w, 0) for w in problem.windows]
    return [odds_of(step, signal, start) for step, start in zip(steps, plan, strict=True)]


def odds_of(step, signal, accepted):
    prices, held = step.prices(signal, accepted)
    if signal.others == 0:
        return np.eye(len(prices))[prices.argmin()]
    return qp.solve(*step.program(signal, prices, held))


def run_dsc(problem, seed, most_rounds=5000):
    """The plan at which Algorithm DSC comes to rest."""
    book, fleet = book_of(problem), fleet_of(problem)
    dsc = Dsc(book)
    for number in range(most_rounds):
        dsc.step(fleet.answer(dsc.signal(), book.starts, draws.derive(seed, number)))
        if dsc.content.all():
            return tuple(book.starts.tolist())
    raise AssertionError(f"no equilibrium in {most_rounds} rounds")
