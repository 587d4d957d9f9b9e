"""The simplex QP, against its KKT conditions and against an independent solver."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import toeplitz

from tests.core.literal import quick, simplex_qp
from valleyfill_core.ev import qp, qp_batch

MANY = qp_batch._STRAGGLERS + 1


def gram_row(shape, size):
    shape = np.asarray(shape, dtype=float)
    return np.r_[np.correlate(shape, shape, "full")[len(shape) - 1 :], np.zeros(size)][:size]


def solve(row, linear, warm=-1):
    """By both solvers, which must agree to the bit."""
    solution = qp.solve(row, linear, warm)
    batch = (np.array([each] * MANY) for each in (row, linear, warm))
    assert qp_batch.solve(*batch).tolist() == [solution.tolist()] * MANY
    return solution


def assert_kkt(row, linear, solution):
    allowed = np.isfinite(linear)
    gradient = (toeplitz(row) @ solution + (linear - linear.min())) / row[0]
    assert solution.min() >= 0
    assert solution.sum() == pytest.approx(1, abs=1e-12)
    assert not solution[~allowed].any()
    assert gradient[solution > 0].max() - gradient[allowed].min() < 1e-12


def assert_optimal(row, linear, solution):
    assert_kkt(row, linear, solution)
    allowed = np.flatnonzero(np.isfinite(linear))
    expected = simplex_qp(toeplitz(row)[np.ix_(allowed, allowed)], linear[allowed] - linear.min())
    assert solution[allowed] == pytest.approx(expected, abs=1e-9)


@st.composite
def programs(draw, sizes=(1, 30)):
    """Half have a linear term of few whole values, which makes ties and steps of no length."""
    size = draw(st.integers(*sizes))
    row = gram_row(draw(st.lists(st.integers(1, 4), min_size=1, max_size=10)), size)
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    if draw(st.booleans()):
        return row, random.integers(0, 3, size).astype(float)
    return row, random.normal(0, row[0] * draw(st.sampled_from([1e-3, 0.1, 1, 10])), size)


@quick
@given(programs())
def test_it_meets_kkt_and_agrees_with_daqp(program):
    assert_optimal(*program, solve(*program))


@quick
@given(programs(sizes=(60, 120)), st.integers(-1, 0))
def test_it_does_so_on_wide_faces_too(program, warm):
    assert_optimal(*program, solve(*program, warm))


@quick
@given(programs(), st.integers(0, 29))
def test_any_warm_start_gives_the_same_answer(program, warm):
    row, linear = program
    assert_optimal(row, linear, solve(row, linear, warm % len(row)))


@quick
@given(programs(sizes=(2, 30)), st.integers(0, 2**32))
def test_barred_entries_stay_zero_even_from_a_warm_start_on_them(program, seed):
    row, linear = program
    random = np.random.default_rng(seed)
    barred = random.permutation(len(row)) < random.integers(1, len(row))
    linear = np.where(barred, np.inf, linear)
    for warm in (-1, barred.argmax(), barred.argmin()):
        assert_optimal(row, linear, solve(row, linear, warm))


@quick
@given(st.lists(programs(sizes=(12, 12)), min_size=2, max_size=6))
def test_a_batch_equals_its_singles_to_the_bit(batch):
    """Otherwise a draw could depend on which EVs share a gateway."""
    copies = [program for count, program in enumerate(batch, 1) for _ in range(3 * count)]
    rows, linears = map(np.array, zip(*copies, strict=True))
    warm = np.arange(len(copies)) % 3 - 1
    singles = [single.tolist() for single in map(qp.solve, rows, linears, warm)]
    assert qp_batch.solve(rows, linears, warm).tolist() == singles


def test_one_start_takes_all():
    assert solve(np.array([5.0]), np.array([-3.0])).tolist() == [1]


def test_equal_starts_that_do_not_overlap_share_alike():
    assert solve(gram_row([2], 5), np.full(5, 7.0)) == pytest.approx([0.2] * 5, abs=1e-15)


@pytest.mark.parametrize("length", [2, 3, 4, 6, 12])
def test_a_flat_load_is_tiled_exactly(length):
    """Every start has a zero multiplier here, and all but a few are zero too."""
    size = 24 - length + 1
    tiling = (np.arange(size) % length == 0) * length / 24
    for warm in (-1, 0, 1):
        solution = solve(gram_row([1] * length, size), np.zeros(size), warm)
        assert solution == pytest.approx(tiling, abs=1e-12)


@pytest.mark.parametrize("level_w", [1e3, 1e6, 1e9])
@pytest.mark.parametrize("power_w", [1e3, 1e7])
def test_loads_from_a_kilowatt_to_a_gigawatt(level_w, power_w):
    shape = np.full(16, power_w)
    ripple_w = np.rint(power_w * 0.2 * np.sin(np.arange(96) / 9))
    row = gram_row(shape, 81)
    solution = solve(row, np.correlate(level_w + ripple_w, shape))
    assert (solution > 0).sum() > 5
    assert_optimal(row, np.correlate(ripple_w, shape), solution)


@pytest.mark.parametrize("length", [16, 60, 200])
@pytest.mark.parametrize("smoothness", [1, 2, 4])
def test_smooth_shapes_whose_shifts_are_nearly_alike(length, smoothness):
    """The minimiser is ill determined, so the KKT conditions judge and daqp does not."""
    shape = np.rint(1e7 * np.hanning(length + 2)[1:-1] ** smoothness)
    row = gram_row(shape, 80)
    assert np.linalg.cond(toeplitz(row)) > 1e6
    for swing_w in (0, 1e3, 1e6):
        linear = np.correlate(swing_w * np.cos(np.arange(length + 79) / 20), shape)
        for warm in (-1, 0, 40):
            assert_kkt(row, linear, solve(row, linear, warm))


@pytest.mark.parametrize("warm", [-1, 300])
@pytest.mark.parametrize("swing", [0, 0.1, 1])
def test_short_slots_take_far_fewer_solves_than_they_have_starts(swing, warm, monkeypatch):
    shape = np.r_[np.full(90, 7000.0), 2500]
    row, linear = (
        gram_row(shape, 600),
        np.correlate(900 * swing * np.cos(np.arange(690) / 110), shape),
    )
    assert_kkt(row, linear, solve(row, linear, warm))

    widths, face_minimum = [], qp.face_minimum

    def counted(gram, costs):
        widths.append(len(costs))
        return face_minimum(gram, costs)

    monkeypatch.setattr(qp, "face_minimum", counted)
    qp.solve(row, linear, warm)
    assert 0 < len(widths) < 120


def test_the_arguments_are_left_as_they_were():
    arguments = [gram_row([1, 1], 3)[None], np.array([[0.0, 9, 0]]), np.array([1])]
    before = [argument.tolist() for argument in arguments]
    qp_batch.solve(*arguments)
    qp.solve(*(argument[0] for argument in arguments))
    assert [argument.tolist() for argument in arguments] == before
