"""The two deterministic flows of Section III-B. In both, an EV takes its cheapest start."""

from dataclasses import dataclass

import numpy as np

from valleyfill.paper.setting import Setting
from valleyfill_core.arrays import Floats
from valleyfill_core.cost import Quadratic
from valleyfill_core.ev.fleet import Fleet
from valleyfill_core.shape import Shapes, window
from valleyfill_core.signal import Signal
from valleyfill_core.transformer.book import Book


@dataclass(frozen=True, eq=False)
class Flow:
    total_kw: Floats
    rounds: int
    starts: int
    """How many different starts the EVs end with."""


def all_at_once(setting: Setting, evs: int, rounds: int) -> Flow:
    """Every EV answers the same broadcast. By Proposition 1 they all answer alike."""
    book, fleet = _book(setting, evs), _fleet(setting, evs)
    for _ in range(rounds):
        book.accept_starts(fleet.answer(_signal(book), book.starts, seed=0).starts)
    return Flow(book.total_w / 1000, rounds, len(np.unique(book.starts)))


def one_at_a_time(setting: Setting, evs: int) -> Flow:
    """One EV answers in each round, until all have had a turn since the last move."""
    book, any_ev = _book(setting, evs), _fleet(setting, 1)
    rounds = content = 0
    while content < evs:
        ev, starts = rounds % evs, book.starts.copy()
        starts[ev] = any_ev.answer(_signal(book), starts[[ev]], seed=0).starts[0]
        content = content + 1 if starts[ev] == book.starts[ev] else 1
        book.accept_starts(starts)
        rounds += 1
    return Flow(book.total_w / 1000, rounds, len(np.unique(book.starts)))


def _signal(book: Book) -> Signal:
    """In a crowd of one, equation (4) is the cheapest start, and nothing is left to chance."""
    return Signal(book.signal_w(), crowd=1)


def _book(setting: Setting, evs: int) -> Book:
    shapes = Shapes([window(request, setting.grid).shape for request in setting.fleet(evs)])
    return Book(shapes, setting.base_kw * 1000, Quadratic())


def _fleet(setting: Setting, evs: int) -> Fleet:
    requests = setting.fleet(evs)
    windows = [window(request, setting.grid) for request in requests]
    return Fleet([request.ev_id for request in requests], windows, setting.grid.slots)
