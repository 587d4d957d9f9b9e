from dataclasses import replace

import numpy as np
import pytest

from valleyfill_core.cost import Quadratic
from valleyfill_core.shape import Shape, Shapes
from valleyfill_core.transformer.book import Book
from valleyfill_core.transformer.moves import Moves

SLOTS = 16


def profile(shape, start):
    return np.roll(np.r_[shape.mean_w, np.zeros(SLOTS - len(shape))], start)


@pytest.mark.parametrize("seed", range(5))
def test_a_merit_is_the_fall_in_the_squared_load_over_the_squared_change(seed):
    random = np.random.default_rng(seed)
    shapes = [Shape(tuple(random.integers(1, 9, random.integers(1, 7))), 9) for _ in range(12)]
    rows, some = random.permutation(12)[:9], np.array([7, 0, 3])
    one = random.integers(0, 5, 12)
    other = one + random.integers(1, 6, 12)
    book, load_w = (
        Book(Shapes(shapes), np.zeros(SLOTS), Quadratic(), None, one),
        random.random(SLOTS) * 50,
    )
    moves = Moves(book, rows, book.plans, replace(book.plans, starts=other), np.zeros(12))
    moves.made[:] = random.random(9) < 0.5

    expected = []
    for row, made in zip(rows, moves.made, strict=True):
        change = (profile(shapes[row], other[row]) - profile(shapes[row], one[row])) * (
            1 - 2 * made
        )
        expected.append((load_w @ load_w - np.sum((load_w + change) ** 2)) / (change @ change))
    assert moves.merits(load_w) == pytest.approx(expected)
    assert moves.merits(load_w, some) == pytest.approx(np.array(expected)[some])


@pytest.mark.parametrize("seed", range(5))
def test_moves_made_together_are_those_that_gain_one_after_the_other(seed, monkeypatch):
    monkeypatch.setattr("valleyfill_core.transformer.moves._AT_ONCE", 7)
    random = np.random.default_rng(seed)
    shapes = [Shape(tuple(random.integers(1, 9, random.integers(1, 7))), 9) for _ in range(30)]
    one, other, order = (
        random.integers(0, 5, 30),
        random.integers(5, 10, 30),
        random.permutation(30),
    )
    book = Book(Shapes(shapes), random.random(SLOTS), Quadratic(), None, one)
    moves = Moves(book, np.arange(30), book.plans, replace(book.plans, starts=other), np.zeros(30))

    expected_w, made = book.total_w.copy(), np.zeros(30)
    for row in order:
        after_w = expected_w + profile(shapes[row], other[row]) - profile(shapes[row], one[row])
        if after_w @ after_w < expected_w @ expected_w:
            expected_w, made[row] = after_w, 1
    moves.make_gaining(order, load_w := book.total_w.copy())
    assert 0 < made.sum() < 30
    assert (moves.made.tolist(), load_w) == (made.tolist(), pytest.approx(expected_w))
