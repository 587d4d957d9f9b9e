"""The starts that each of the paper's EVs has proposed or held, and a repacking among those.

Making room often takes a chain of moves, and asking the EVs finds one link in each round. Between
rounds the transformer can try many, and still gives no EV a start that it has not named itself.
"""

import numpy as np

from valleyfill_core.arrays import Bools, Floats, Ints
from valleyfill_core.signal import NO_START
from valleyfill_core.transformer.book import Book

KEPT = 16
"""Starts for each EV. A new one replaces the oldest."""
STEPS, SAMPLE = 16, 64
"""In each step, it looks at up to so many of the EVs in one overloaded slot."""
GROWTH = 2.0


class KnownStarts:
    def __init__(self, book: Book, random: np.random.Generator) -> None:
        self._book, self._random = book, random
        self._starts = np.full((len(book.starts), KEPT), NO_START, dtype=np.int16)
        self._counts = np.zeros(len(book.starts), dtype=np.int64)

    def add(self, starts: Ints) -> None:
        rows = np.flatnonzero((starts >= 0) & (self._starts != starts[:, None]).all(axis=1))
        self._starts[rows, self._counts[rows] % KEPT] = starts[rows]
        self._counts[rows] += 1

    def repack(self, movable: Bools, prices: Floats) -> None:
        """Make the moves that lower the overload at these prices. Where none does, raise them."""
        book, random = self._book, self._random
        if (
            book.limits is None
            or (headroom_w := book.headroom_w()) is None
            or headroom_w.min() >= 0
        ):
            return
        starts, lengths, headroom_w = book.starts.copy(), book.shapes.lengths, headroom_w.copy()
        weights, movable = book.limits.weights, movable & (starts >= 0) & (self._counts > 1)
        for _ in range(STEPS):
            if not len(overloads := np.flatnonzero(headroom_w < 0)):
                break
            slot, limit = divmod(overloads[random.integers(len(overloads))], weights.shape[1])
            rows = np.flatnonzero(movable & (starts <= slot) & (slot < starts + lengths))
            rows = rows[weights[book.places[rows], limit] > 0]
            if len(rows) > SAMPLE:
                rows = random.choice(rows, SAMPLE, replace=False)
            taken_w = book.shapes.peaks_w[rows, None] * weights[book.places[rows]]
            gains = self._gains(rows, starts[rows], taken_w, headroom_w, prices)
            if gains.max(initial=0) <= 1e-3:
                prices[slot, limit] *= random.uniform(1, GROWTH)
                continue
            best, choice = divmod(gains.argmax(), KEPT)
            row = rows[best]
            headroom_w[starts[row] : starts[row] + lengths[row]] += taken_w[best]
            starts[row] = self._starts[row, choice]
            headroom_w[starts[row] : starts[row] + lengths[row]] -= taken_w[best]
        book.accept_starts(starts)

    def _gains(
        self, rows: Ints, starts: Ints, taken_w: Floats, headroom_w: Floats, prices: Floats
    ) -> Floats:
        """What each known start of each of these EVs would save it in surcharges."""
        if not len(rows):
            return np.zeros((0, KEPT))
        known, held, lengths = self._starts[rows], starts[:, None], self._book.shapes.lengths[rows]
        options = np.hstack([held, np.where(known < 0, held, known)])
        first, end = options.min(), (options.max(axis=1) + lengths).max()
        slots, taken_w = np.arange(first, end), taken_w[:, None]
        adds = (slots < held) | (slots >= held + lengths[:, None])
        excess_w = np.minimum(
            np.maximum(taken_w * adds[..., None] - headroom_w[first:end], 0), taken_w
        )
        sums = np.zeros((len(rows), len(slots) + 1))
        np.cumsum(np.vecdot(excess_w, prices[first:end]), axis=1, out=sums[:, 1:])
        each, options = np.arange(len(rows))[:, None], options - first
        paid = sums[each, options + lengths[:, None]] - sums[each, options]
        return np.asarray(paid[:, :1] - paid[:, 1:])
