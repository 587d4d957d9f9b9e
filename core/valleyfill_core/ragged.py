"""Many EVs' watts, slot by slot. Watts are whole, so every sum of them is exact."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np

from valleyfill_core.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Ragged:
    """Rows of different lengths, end to end in one array."""

    lengths: Ints
    flat_w: Floats

    @staticmethod
    def of(rows: Sequence[Sequence[int]]) -> "Ragged":
        lengths = np.fromiter(map(len, rows), np.int64, len(rows))
        return Ragged(lengths, np.fromiter(chain.from_iterable(rows), dtype=float))

    @staticmethod
    def joined(count: int, parts: Sequence[tuple[Ints, "Ragged"]]) -> "Ragged":
        """`count` rows, of which each part gives some. A later part prevails."""
        lengths, sources, before = np.zeros(count, np.int64), np.zeros(count, np.int64), 0
        for rows, part in parts:
            lengths[rows], sources[rows] = part.lengths, before + part.begins
            before += len(part.flat_w)
        flat_w = np.concatenate([np.zeros(0), *(part.flat_w for _, part in parts)])
        return Ragged(lengths, flat_w[ranges(sources, lengths)])

    def __len__(self) -> int:
        return len(self.lengths)

    @cached_property
    def begins(self) -> Ints:
        return np.asarray(self.lengths.cumsum() - self.lengths)

    def row(self, row: int) -> Floats:
        return self.flat_w[self.begins[row] : self.begins[row] + self.lengths[row]]

    def take(self, rows: Ints) -> "Ragged":
        lengths = self.lengths[rows]
        return Ragged(lengths, self.flat_w[ranges(self.begins[rows], lengths)])

    def sums(self, flat: Floats | None = None) -> Floats:
        """Of each row, or of other values that are laid out alike."""
        sums, filled = np.zeros(len(self)), self.lengths > 0
        sums[filled] = np.add.reduceat(self.flat_w if flat is None else flat, self.begins[filled])
        return sums

    def load_w(self, starts: Ints, slots: int) -> Floats:
        """The sum in each slot. A negative start is none; what overruns the end is cut."""
        at = ranges(np.where(starts < 0, slots, starts), self.lengths)
        return np.bincount(at, self.flat_w, slots)[:slots].astype(float)


def ranges(firsts: Ints, lengths: Ints) -> Ints:
    """So many numbers from each first one on, end to end."""
    shifts = (firsts - lengths.cumsum() + lengths).repeat(lengths)
    return np.asarray(shifts + np.arange(len(shifts)))
