"""Repacking among the starts that EVs have named. Each draws 7 W, and the limit is 7 W."""

import numpy as np
import pytest

from valleyfill_core.cost import Quadratic
from valleyfill_core.limits import Limits
from valleyfill_core.shape import Shape, Shapes
from valleyfill_core.transformer.book import Book
from valleyfill_core.transformer.known import KnownStarts

HELD, NAMED = [0, 0, 2, 4], [-1, 2, 4, 6]


def repacked(seed, movable):
    shapes, limits = Shapes([Shape((7, 7), 7)] * 4), Limits.total(np.full(10, 7.0))
    book = Book(shapes, np.zeros(10), Quadratic(), limits, np.array(HELD))
    known, prices = KnownStarts(book, np.random.default_rng(seed)), np.ones((10, 1))
    known.add(book.starts)
    known.add(np.array(NAMED))
    for _ in range(4):
        known.repack(np.array(movable), prices)
    return book.starts.tolist()


@pytest.mark.parametrize("seed", range(5))
def test_a_chain_of_moves_makes_room_without_another_round(seed):
    assert repacked(seed, [True] * 4) == [0, 2, 4, 6]


@pytest.mark.parametrize("seed", range(5))
def test_free_room_goes_to_no_ev_that_is_silent_or_has_not_named_it(seed):
    starts = repacked(seed, [True, True, True, False])
    assert starts[3] == HELD[3]
    assert all(start in own for start, *own in zip(starts, HELD, NAMED, strict=True))
