"""Rows of unequal length, against the same rows written out in full."""

import numpy as np
import pytest

from valleyfill_core import ragged
from valleyfill_core.ragged import Ragged

SLOTS = 12


@pytest.mark.parametrize("seed", range(10))
def test_steps_give_the_sums_of_their_rows(seed, monkeypatch):
    monkeypatch.setattr(ragged, "_AT_ONCE", 7)
    random = np.random.default_rng(seed)
    rows = [random.integers(0, 3, random.integers(0, 7)).tolist() for _ in range(20)]
    starts, values = random.integers(-2, SLOTS, 20), random.normal(size=SLOTS)
    load = np.zeros(2 * SLOTS)
    for row, start in zip(rows, starts, strict=True):
        load[max(0, start) :][: len(row)] += np.array(row) * (start >= 0)

    assert Ragged.of(rows).load_w(starts, SLOTS).tolist() == load[:SLOTS].tolist()
    some = random.permutation(20)[:9]
    assert Ragged.of(rows).steps.take(some).dot(values) == pytest.approx(
        [values[: len(rows[row])] @ rows[row] for row in some]
    )
