"""An exact active-set solver for quadratic programs over the probability simplex.

    minimise ½ pᵀGp + cᵀp   subject to   p ≥ 0, Σp = 1

G is the Gram matrix of the shifts of one shape, so it is Toeplitz and positive definite, and its
first row says all. Many problems are solved side by side, one in each row of the arrays.

The method is primal. It holds a feasible p and a set of free entries, which is a face of the
simplex. It finds the minimum on that face by one linear solve, and walks toward it. If an entry
reaches zero on the way, that entry leaves the face. If the walk arrives, entries whose gradient
lies below the face's enter; when there are none, the KKT conditions hold. Of those that enter
together at least one stays, since the step is a descent. So each face minimum is lower than the
last, no face comes twice, and the method ends without a cap on its iterations.
"""

import numpy as np
from numpy.lib.stride_tricks import as_strided

from valleyfill_core.arrays import Bools, Floats, Ints

_ROUNDING = 1e-14
"""Differences of gradients below this are noise, once G's diagonal is 1."""


def solve(gram_row: Floats, linear: Floats, warm: Floats | None = None) -> Floats:
    """The minimiser of each problem. An infinite `linear` entry is held at zero.

    `warm` holds a guess for each problem, the sparser the better; a row of zeros is no guess.
    """
    count, size = linear.shape
    scale = gram_row[:, :1]
    gram = _Toeplitz(gram_row / scale)
    # A constant added to c changes nothing on the simplex, and taking it out keeps a gigawatt of
    # load from drowning a kilowatt's curvature. Gp then lies in [-1, 1], so c above 2 never pays.
    linear = (linear - linear.min(axis=1, keepdims=True)) / scale
    linear[linear > 2] = np.inf

    solution = np.zeros_like(linear) if warm is None else np.where(linear < np.inf, warm, 0.0)
    cold = ~solution.any(axis=1)
    solution[cold, linear[cold].argmin(axis=1)] = 1
    solution /= solution.sum(axis=1, keepdims=True)

    free = solution > 0
    widths = free.sum(axis=1)  # Zero for a problem that is solved.
    lowest, stalls = np.full(count, np.inf), np.zeros(count, dtype=np.int64)
    while width := int(np.bincount(widths, minlength=2)[1:].argmax() + 1) * widths.any():
        # Faces of one width are solved together, the commonest first.
        rows = np.flatnonzero(widths == width)
        face = np.flatnonzero(free[rows]).reshape(-1, width) % size
        cells = rows[:, None] * size + face
        costs = linear.take(cells)
        target, level = _face_minimum(gram.on_face(rows, face), costs)
        point, leaving = _walk(solution.take(cells), target)
        solution.put(cells, point)
        if leaving.any():
            free.put(cells, ~leaving)
            widths[rows] -= leaving.sum(axis=1)
            arrived = widths[rows] == width
            rows, face = rows[arrived], face[arrived]
            point, level, costs = point[arrived], level[arrived], costs[arrived]

        slack = gram.times(rows, face, point) + linear[rows] - level
        slack[free[rows]] = 0
        entering = _valleys(slack)
        free[rows] |= entering
        entered = np.count_nonzero(entering, axis=1)
        # Exact arithmetic never stalls. In floating point, a whole simplex of faces that are no
        # lower means that what is left of the slack is rounding.
        value = (point * costs).sum(axis=1) + level[:, 0]
        stalls[rows] += value >= lowest[rows]
        lowest[rows] = np.minimum(value, lowest[rows])
        widths[rows] = (width + entered) * ((entered > 0) & (stalls[rows] <= size))
    return np.asarray(solution)


class _Toeplitz:
    """A symmetric Toeplitz matrix for each problem, kept as its first row and that row's mirror."""

    def __init__(self, first_rows: Floats) -> None:
        count, size = first_rows.shape
        self._mirrored = np.concatenate([first_rows[:, :0:-1], first_rows], axis=1)
        self._diagonals = np.arange(count) * (2 * size - 1) + size - 1
        entry = self._mirrored.itemsize
        self._windows = as_strided(
            self._mirrored, (count * (2 * size - 1) - size + 1, size), (entry, entry)
        )

    def on_face(self, rows: Ints, face: Ints) -> Floats:
        begins = self._diagonals[rows, None] - face
        return np.asarray(self._mirrored.take(begins[:, :, None] + face[:, None, :]))

    def times(self, rows: Ints, face: Ints, point: Floats) -> Floats:
        """Gp, for a p that is zero off the face."""
        columns = self._windows[self._diagonals[rows, None] - face]
        product: Floats = (point[:, None, :] @ columns)[:, 0]
        return product


def _face_minimum(gram: Floats, linear: Floats) -> tuple[Floats, Floats]:
    """The minimum where Σp = 1, whatever its signs, and the gradient's level there."""
    count, width = linear.shape
    if width == 1:
        return np.ones((count, 1)), gram[:, 0] + linear
    system = np.ones((count, width + 1, width + 1))
    system[:, :-1, :-1], system[:, -1, -1] = gram, 0
    right = np.ones((count, width + 1, 1))
    right[:, :-1, 0] = -linear
    answer = np.linalg.solve(system, right)[:, :, 0]
    return answer[:, :-1], -answer[:, -1:]


def _walk(point: Floats, target: Floats) -> tuple[Floats, Bools]:
    """Go toward the target as far as p ≥ 0 allows. Also gives the entries that block the way."""
    negative = target < 0
    if not negative.any():
        return target, negative
    reach = np.divide(point, point - target, out=np.ones_like(point), where=negative)
    step = reach.min(axis=1, keepdims=True)
    leaving = negative & (reach == step)
    return np.where(leaving, 0, np.maximum((1 - step) * point + step * target, 0)), leaving


def _valleys(slack: Floats) -> Bools:
    """The lowest point of each dip below zero.

    Neighbouring starts are nearly the same profile, so letting a whole dip enter would only have
    most of it leave again.
    """
    entering = slack < -_ROUNDING
    entering[:, 1:] &= slack[:, 1:] < slack[:, :-1]
    entering[:, :-1] &= slack[:, :-1] <= slack[:, 1:]
    return entering
