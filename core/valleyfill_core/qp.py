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
    gram = _toeplitz(gram_row / scale)
    # A constant added to c changes nothing on the simplex, and taking it out keeps a gigawatt of
    # load from drowning a kilowatt's curvature. Gp then lies in [-1, 1], so c above 2 never pays.
    linear = (linear - linear.min(axis=1, keepdims=True)) / scale
    linear[linear > 2] = np.inf

    solution = np.zeros_like(linear) if warm is None else np.where(linear < np.inf, warm, 0.0)
    cold = ~solution.any(axis=1)
    solution[cold, linear[cold].argmin(axis=1)] = 1
    solution /= solution.sum(axis=1, keepdims=True)

    free = solution > 0
    lowest = np.full(count, np.inf)
    stalls = np.zeros(count, dtype=np.int64)
    unsolved = np.ones(count, dtype=bool)
    while unsolved.any():
        widths = free.sum(axis=1) * unsolved
        for width in set(widths.tolist()) - {0}:
            rows = np.flatnonzero(widths == width)[:, None]
            face = np.nonzero(free[rows[:, 0]])[1].reshape(-1, width)
            target, level = _face_minimum(gram, linear, rows, face)
            point, leaving = _walk(solution[rows, face], target)
            solution[rows, face] = point
            free[rows, face] = ~leaving

            arrived = ~leaving.any(axis=1)
            if not arrived.any():
                continue
            rows, face, point, level = rows[arrived], face[arrived], point[arrived], level[arrived]
            at = rows[:, 0]
            slack = (point[:, None, :] @ gram[rows, face])[:, 0] + linear[at] - level
            slack[free[at]] = 0
            entering = _valleys(slack)
            free[at] |= entering

            # Exact arithmetic never stalls. In floating point, a whole simplex of faces that are
            # no lower means that what is left of the slack is rounding.
            value = (point * linear[rows, face]).sum(axis=1) + level[:, 0]
            stalls[at] += value >= lowest[at]
            lowest[at] = np.minimum(value, lowest[at])
            unsolved[at] = entering.any(axis=1) & (stalls[at] <= size)
    return np.asarray(solution)


def _toeplitz(first_rows: Floats) -> Floats:
    """Each whole matrix, as a view."""
    count, size = first_rows.shape
    mirrored = np.concatenate([first_rows[:, :0:-1], first_rows], axis=1)
    row, entry = mirrored.strides
    return np.asarray(
        as_strided(mirrored[:, size - 1 :], (count, size, size), (row, -entry, entry))
    )


def _face_minimum(gram: Floats, linear: Floats, rows: Ints, face: Ints) -> tuple[Floats, Floats]:
    """The minimum where Σp = 1 and all off the face is zero, and the gradient's level there."""
    count, width = face.shape
    system = np.ones((count, width + 1, width + 1))
    system[:, :-1, :-1] = gram[rows[:, :, None], face[:, :, None], face[:, None, :]]
    system[:, -1, -1] = 0
    right = np.ones((count, width + 1, 1))
    right[:, :-1, 0] = -linear[rows, face]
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
