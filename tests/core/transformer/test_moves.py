import numpy as np
import pytest

from valleyfill_core.shape import Shape, Shapes
from valleyfill_core.transformer.moves import Moves

SLOTS = 16


def profile(shape, start):
    return np.roll(np.r_[shape.mean_w, np.zeros(SLOTS - len(shape))], start)


@pytest.mark.parametrize("seed", range(5))
def test_a_merit_is_the_fall_in_the_squared_load_over_the_squared_change(seed):
    random = np.random.default_rng(seed)
    shapes = [Shape(tuple(random.integers(1, 9, random.integers(1, 7))), 9) for _ in range(12)]
    rows, some = random.permutation(12)[:9], np.array([7, 0, 3])
    one = random.integers(0, 5, 9)
    other = one + random.integers(1, 6, 9)
    moves, load_w = Moves(Shapes(shapes), rows, one, other, SLOTS), random.random(SLOTS) * 50
    starts = np.zeros(12, dtype=int)
    starts[rows] = np.where(random.random(9) < 0.5, one, other)

    expected = []
    for row, wanted in zip(rows, moves.wanted(starts, np.arange(9)), strict=True):
        change = profile(shapes[row], wanted) - profile(shapes[row], starts[row])
        expected.append((load_w @ load_w - np.sum((load_w + change) ** 2)) / (change @ change))
    assert moves.merits(starts, load_w) == pytest.approx(expected)
    assert moves.merits(starts, load_w, some) == pytest.approx(np.array(expected)[some])
