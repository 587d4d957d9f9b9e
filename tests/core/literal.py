"""The paper's objects, built to the letter and slowly, for the product to be compared with."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import daqp
import numpy as np
from hypothesis import settings
from hypothesis import strategies as st

from valleyfill_core.shape import Shape, Window

quick = settings(derandomize=True, database=None, deadline=None, max_examples=60)


def simplex_qp(hessian, linear):
    """The minimiser of ½ pᵀHp + cᵀp over the simplex, by an independent solver."""
    return simplices_qp(hessian, linear, np.ones((1, len(linear))))


def simplices_qp(hessian, linear, sums, **options):
    """The same with several simplices: each row of `sums` marks entries that add up to 1."""
    size, count, equality = len(linear), len(sums), 5
    upper = np.r_[np.full(size, 1e30), np.ones(count)]
    lower = np.r_[np.zeros(size), np.ones(count)]
    sense = np.r_[np.zeros(size), np.full(count, equality)].astype(np.intc)
    scale = hessian.max()
    solution, _, exit_flag, _ = daqp.solve(
        hessian / scale, linear / scale, sums, upper, lower, sense, primal_tol=1e-13, **options
    )
    assert exit_flag == 1
    return solution


def profiles(window, slots):
    """R: a column for each feasible start."""
    matrix = np.zeros((slots, window.last - window.first + 1))
    for column, start in enumerate(range(window.first, window.last + 1)):
        matrix[start : start + len(window.shape), column] = window.shape.mean_w
    return matrix


def fixed_power(first, last, power_w, length):
    return Window(first, last, Shape((power_w,) * length, power_w), 0.0)


@dataclass(frozen=True)
class Problem:
    """Problem ODC, in watts. A plan is a start for each EV, and a negative start is r = 0."""

    base_w: np.ndarray
    windows: list[Window]

    @cached_property
    def matrices(self):
        return [profiles(window, len(self.base_w)) for window in self.windows]

    def plans(self):
        return product(*(range(window.first, window.last + 1) for window in self.windows))

    def profile_w(self, ev, start):
        if start < 0:
            return np.zeros(len(self.base_w))
        return self.matrices[ev][:, start - self.windows[ev].first]

    def total_w(self, plan):
        return self.base_w + sum(self.profile_w(ev, start) for ev, start in enumerate(plan))

    def objective(self, plan):
        """Equation (1)."""
        return self.total_w(plan) @ self.total_w(plan)

    def is_nash(self, plan):
        return all(
            self.objective([*plan[:ev], start, *plan[ev + 1 :]]) >= self.objective(plan)
            for ev, window in enumerate(self.windows)
            for start in range(window.first, window.last + 1)
        )

    def equation_4(self, ev, plan, factor):
        """argmin ‖ factor · (d − r) + R p ‖², where the paper's factor is N/(N − 1)."""
        matrix, demand = self.matrices[ev], self.total_w(plan) / len(plan)
        offset = factor * (demand - self.profile_w(ev, plan[ev]))
        return simplex_qp(matrix.T @ matrix, matrix.T @ offset)

    def relaxed_total_w(self):
        """The total load at the optimum of problem RLX."""
        matrix = np.hstack(self.matrices)
        widths = [own.shape[1] for own in self.matrices]
        sums = np.repeat(np.eye(len(widths)), widths, axis=1)
        # Several EVs can make the same load in many ways, so the Hessian is singular.
        mix = simplices_qp(matrix.T @ matrix, matrix.T @ self.base_w, sums, eps_prox=1e-6)
        return self.base_w + matrix @ mix


@st.composite
def problems(draw, evs=(2, 4), slots=7, most_starts=4):
    """Small synthetic problems. The values are coarse, so that ties are common."""
    windows = []
    for _ in range(draw(st.integers(*evs))):
        shape = draw(st.lists(st.sampled_from([1000, 3300, 7400]), min_size=1, max_size=3))
        first = draw(st.integers(0, slots - len(shape)))
        last = min(slots - len(shape), first + most_starts - draw(st.integers(1, most_starts)))
        windows.append(Window(first, last, Shape(tuple(shape), max(shape)), 0.0))
    base = draw(st.lists(st.integers(0, 12), min_size=slots, max_size=slots))
    return Problem(1000.0 * np.array(base), windows)


def some_plan(problem, unplaced=False):
    starts = [st.integers(window.first, window.last) for window in problem.windows]
    return st.tuples(*(own | st.just(-1) if unplaced else own for own in starts))
