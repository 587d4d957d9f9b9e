"""An exact active-set solver for quadratic programs over the probability simplex.

    minimise ½ pᵀGp + cᵀp   subject to   p ≥ 0, Σp = 1

G is the Gram matrix of the shifts of one shape, so it is Toeplitz and positive definite, and its
first row says all.

The method is primal. It holds a feasible p and a list of free entries, which is a face of the
simplex. It finds the minimum on that face by one linear solve, and walks toward it. If an entry
reaches zero on the way, that entry leaves the face. If the walk arrives, the entry of lowest
gradient enters; when that is no lower than the face's, the KKT conditions hold. Each face minimum
is lower than the last, so no face comes twice, and the method ends without a cap on its iterations.

On a wide face a solve is dear, so several entries enter together. The step is a descent, so at
least one of them stays.

The parts of a step work along the last axis, so that `qp_batch` can use them on many problems.
"""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from valleyfill_core.arrays import Bools, Floats, Ints

T = TypeVar("T", bound=np.generic)

ROUNDING = 1e-14
"""Differences of gradients below this are noise, once G's diagonal is 1."""
NEVER_PAYS = 2
"""Gp lies in [0, 1] once scaled, so an entry of c above this is zero in the minimiser."""
WIDE = 48
"""Faces of more entries than this come with short slots."""


def solve(gram_row: Floats, linear: Floats, warm: int = -1) -> Floats:
    """The minimiser. An infinite `linear` entry is held at zero.

    `warm` is a corner of the simplex that is thought to be near it, or negative.
    """
    gram_row, linear = scaled(gram_row, linear)
    if warm >= 0 and linear[warm] <= NEVER_PAYS:
        face, point = np.array([warm]), np.array([1.0])
    else:
        guess = water_filling(gram_row, linear)
        face, point = guess.nonzero()[0], guess[guess > 0]
        if len(face) > WIDE:
            face, point = _pruned(toeplitz(gram_row), linear, face)
    return descend(gram_row, linear, face, point)


def descend(gram_row: Floats, linear: Floats, face: Ints, point: Floats) -> Floats:
    """The minimiser of a `scaled` problem, from a point that is given on its face alone."""
    size, gram, lowest, stalls = len(linear), toeplitz(gram_row), np.inf, 0
    while True:
        rows, costs = gram[face], linear[face]
        target = face_minimum(rows.take(face, axis=1), costs)
        if target[target.argmin()] < 0:
            point, staying = walk(point, target)
            if len(face) > WIDE:
                staying &= (point > 0) | (target >= 0)
            face, point = face[staying], point[staying]
            continue
        gradient = target.dot(rows) + linear
        level, gradient[face] = gradient[face[0]], np.inf
        entering, value = gradient.argmin(), target.dot(costs) + level
        # Exact arithmetic never stalls. In floating point, a whole simplex of faces that are no
        # lower means that what is left to gain is rounding.
        lowest, stalls = (value, stalls) if value < lowest else (lowest, stalls + 1)
        if gradient[entering] >= level - ROUNDING or stalls > size:
            solution = np.zeros(size)
            solution[face] = target
            return solution
        added = _valleys(gradient, level) if len(face) > WIDE else [entering]
        face, point = np.concatenate((face, added)), np.concatenate((target, [0.0] * len(added)))


def scaled(gram_row: Floats, linear: Floats) -> tuple[Floats, Floats]:
    """The same problem, with G's diagonal at 1 and c from 0 up.

    A constant added to c changes nothing on the simplex, and taking it out keeps a gigawatt of load
    from drowning a kilowatt's curvature.
    """
    scale = gram_row[..., :1]
    return gram_row / scale, (linear - linear.min(axis=-1, keepdims=True)) / scale


def mirrored(first_row: NDArray[T]) -> NDArray[T]:
    """A symmetric Toeplitz matrix's entry for each diagonal, from the lowest to the highest."""
    return np.concatenate([first_row[..., :0:-1], first_row], axis=-1)


def toeplitz(first_row: NDArray[T]) -> NDArray[T]:
    """The whole matrix, as a view that takes the memory of two rows."""
    size, entry, diagonals = first_row.shape[-1], first_row.itemsize, mirrored(first_row)
    shape, strides = (*first_row.shape, size), (*diagonals.strides[:-1], -entry, entry)
    return np.ndarray(shape, first_row.dtype, diagonals, (size - 1) * entry, strides)


def water_filling(gram_row: Floats, linear: Floats) -> Floats:
    """A first guess: the minimiser if the weight of each row of G lay all on its diagonal.

    A first placement spreads over most of the valley, and this finds nearly all of that at once.
    The weight is thinned, as the ends of a support have fewer neighbours than its middle.
    """
    counts = np.arange(1, linear.shape[-1] + 1)
    allowed = (linear < np.inf).sum(axis=-1, keepdims=True)
    weight = 2 * (gram_row * (counts <= allowed)).cumsum(axis=-1)[..., -1:] - 1
    depths = linear * ((1 + 2 * weight / allowed) ** 2 / weight)
    levels = (1 + np.sort(depths).cumsum(axis=-1)) / counts
    guess: Floats = np.maximum(levels.min(axis=-1, keepdims=True) - depths, 0)
    return guess


def face_minimum(gram: Floats, linear: Floats) -> Floats:
    """The minimum where Σp = 1, whatever its signs."""
    *many, width = linear.shape
    if width == 1:
        return gram[..., 0]
    if width == 2:  # The commonest face needs no elimination.
        return np.asarray(0.5 + (linear[..., ::-1] - linear) / (2 - 2 * gram[..., 0, 1:]))
    # Gp − level = −c and −Σp = −1. LAPACK goes by columns, so the right side is a last row.
    system = np.empty((*many, width + 2, width + 1))
    system.fill(-1)
    system[..., :width, :-1], system[..., -1, :-1], system[..., width, -1] = gram, -linear, 0
    return np.linalg.solve(system[..., :-1, :].mT, system[..., -1, :, None])[..., :-1, 0]


def walk(point: Floats, target: Floats) -> tuple[Floats, Bools]:
    """Go toward the target until an entry reaches zero. Also gives which the other entries are."""
    reach = np.divide(point, point - target, out=np.full(point.shape, 2.0), where=target < 0)
    step = reach.min(axis=-1, keepdims=True)
    staying = np.arange(point.shape[-1]) != reach.argmin(axis=-1, keepdims=True)
    return np.maximum(point + step * (target - point), 0), staying


def _pruned(gram: Floats, linear: Floats, face: Ints) -> tuple[Ints, Floats]:
    """A part of the face whose minimum is feasible. Walking there would take a solve an entry."""
    while (point := face_minimum(gram[np.ix_(face, face)], linear[face])).min() < 0:
        face = face[point > 0]
    return face, point


def _valleys(gradient: Floats, level: float) -> Ints:
    """The lowest point of each dip below the level.

    Neighbouring starts are nearly the same profile, so letting a whole dip enter would only have
    most of it leave again.
    """
    lowest, falling = gradient < level - ROUNDING, gradient[1:] < gradient[:-1]
    lowest[1:] &= falling
    lowest[:-1] &= ~falling
    return np.flatnonzero(lowest)
