"""The steps of `qp.solve` for many problems side by side, one in each row of the arrays.

Both give the same bits, so an EV's draw does not depend on the company that it is solved in.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from valleyfill_core.arrays import Floats, Ints
from valleyfill_core.ev import qp

_STRAGGLERS = 4
"""So few problems are finished sooner one by one. So are wide ones."""


def solve(gram_rows: Floats, linear: Floats, warm: Ints) -> Floats:
    gram_rows, linear = qp.scaled(gram_rows, linear)
    (count, size), piles = linear.shape, _Piles()
    # A row of any of the matrices is `size` entries from somewhere in here.
    diagonals = qp.mirrored(gram_rows).ravel()
    row_from = sliding_window_view(diagonals, size)
    cold = (warm < 0) | (linear[np.arange(count), warm] > qp.NEVER_PAYS)
    piles.add(np.flatnonzero(~cold), warm[~cold, None], np.ones((count - cold.sum(), 1)))
    which, guesses = np.flatnonzero(cold), qp.water_filling(gram_rows[cold], linear[cold])
    wide = np.count_nonzero(guesses, axis=1) > qp.WIDE
    piles.add_whole(which[~wide], guesses[~wide])

    solution = np.zeros((count, size))
    for row in which[wide]:
        solution[row] = qp.solve(gram_rows[row], linear[row])
    lowest, stalls = np.full(count, np.inf), np.zeros(count, dtype=np.int64)
    for which, face, point in piles:
        if len(which) <= _STRAGGLERS or face.shape[1] > qp.WIDE:
            for row, *start in zip(which, face, point, strict=True):
                solution[row] = qp.descend(gram_rows[row], linear[row], *start)
            continue
        costs = linear.take(which[:, None] * size + face)
        begins = (which * (2 * size - 1) + size - 1)[:, None] - face
        target = qp.face_minimum(diagonals.take(begins[:, :, None] + face[:, None, :]), costs)
        if (blocked := (target < 0).any(axis=1)).any():
            point, staying = qp.walk(point[blocked], target[blocked])
            piles.add(which[blocked], face[blocked][staying], point[staying])
            arrived = np.flatnonzero(~blocked)
            which, face, begins = which[arrived], face[arrived], begins[arrived]
            target, costs = target[arrived], costs[arrived]

        rows = np.arange(len(which))
        gradient = (target[:, None] @ row_from[begins])[:, 0]
        gradient += linear.take(which, axis=0)
        level, gradient[rows[:, None], face] = gradient[rows, face[:, 0]], np.inf
        entering, value = gradient.argmin(axis=1), np.vecdot(target, costs) + level
        stalls[which] += value >= lowest[which]
        lowest[which] = np.minimum(value, lowest[which])
        done = (gradient[rows, entering] >= level - qp.ROUNDING) | (stalls[which] > size)
        solution[which[done, None], face[done]] = target[done]
        face = np.concatenate([face, entering[:, None]], axis=1)
        point = np.concatenate([target, np.zeros((len(which), 1))], axis=1)
        piles.add(which[~done], face[~done], point[~done])
    return solution


class _Piles:
    """The open problems, each with its face and its point there, by the width of that face."""

    def __init__(self) -> None:
        self._piles: dict[int, list[tuple[Ints, Ints, Floats]]] = defaultdict(list)
        self._heights: Counter[int] = Counter()

    def add(self, which: Ints, faces: Ints, points: Floats) -> None:
        """The faces are of one width, in rows or end to end."""
        if count := len(which):
            width = faces.size // count
            self._piles[width].append((which, faces.reshape(-1, width), points.reshape(-1, width)))
            self._heights[width] += count

    def add_whole(self, which: Ints, points: Floats) -> None:
        """Each point has all its entries, and its face is those above zero."""
        widths = np.count_nonzero(points, axis=1)
        for width in np.unique(widths).tolist():
            some = points[widths == width]
            cells = np.flatnonzero(some > 0)
            self.add(which[widths == width], cells % some.shape[1], some.take(cells))

    def __iter__(self) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Take the highest pile, until there is none."""
        while self._heights:
            width = max(self._heights, key=self._heights.__getitem__)
            del self._heights[width]
            which, faces, points = map(np.concatenate, zip(*self._piles.pop(width), strict=True))
            yield which, faces, points
