"""Many EVs' watts, slot by slot. Watts are whole, so every sum of them is exact."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from valleyfill_core.arrays import Floats, Ints

_AT_ONCE = 10_000
"""Rows in one call of numpy, during which no other thread runs."""


@dataclass(frozen=True, eq=False)
class Ragged:
    """Rows of different lengths, end to end in one array."""

    lengths: Ints
    flat_w: Floats

    @staticmethod
    def of(rows: Sequence[Sequence[int]]) -> "Ragged":
        lengths = np.fromiter(map(len, rows), np.int64, len(rows))
        flat_w, filled = np.empty(lengths.sum()), 0
        for first in range(0, len(rows), _AT_ONCE):
            part_w = np.fromiter(chain.from_iterable(rows[first : first + _AT_ONCE]), float)
            flat_w[filled : (filled := filled + len(part_w))] = part_w
        return Ragged(lengths, flat_w)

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

    @cached_property
    def steps(self) -> "Steps":
        """Most rows have few, however long they are."""
        ends, filled = self.begins + self.lengths, self.lengths > 0
        changes = np.ones(len(self.flat_w) + 1, dtype=bool)
        np.not_equal(self.flat_w[1:], self.flat_w[:-1], out=changes[1:-1])
        changes[self.begins] = True
        at = np.flatnonzero(changes[:-1])
        counts = np.searchsorted(at, ends) - np.searchsorted(at, self.begins)
        offsets = at - self.begins.repeat(counts)
        jumps_w = self.flat_w[at] - self.flat_w[at - 1] * (offsets > 0)
        # Each row ends with a step back to 0.
        closing, inner = (counts + 1).cumsum() - 1, np.arange(len(at))
        inner += np.arange(len(self)).repeat(counts)
        all_offsets, all_w = np.empty(len(at) + len(self), np.int32), np.zeros(len(at) + len(self))
        all_offsets[inner], all_offsets[closing] = offsets, self.lengths
        all_w[inner], all_w[closing[filled]] = jumps_w, -self.flat_w[ends[filled] - 1]
        return Steps(Ragged(counts + 1, all_w), all_offsets)

    def load_w(self, starts: Ints, slots: int) -> Floats:
        """The sum in each slot. A negative start is none; what overruns the end is cut."""
        jumps, offsets = self.steps
        at = np.where(starts < 0, slots, starts).repeat(jumps.lengths) + offsets
        return np.bincount(at, jumps.flat_w, slots)[:slots].cumsum(dtype=float)


class Steps(NamedTuple):
    """Rows as the changes of their power, and the slots at which those come."""

    jumps: Ragged
    slots: NDArray[np.int32]

    def take(self, rows: Ints) -> "Steps":
        lengths = self.jumps.lengths[rows]
        at = ranges(self.jumps.begins[rows], lengths)
        return Steps(Ragged(lengths, self.jumps.flat_w[at]), self.slots[at])

    def dot(self, per_slot: Floats) -> Floats:
        """Of each row with these values."""
        before = np.concatenate([[0], per_slot.cumsum()])
        return -np.add.reduceat(self.jumps.flat_w * before[self.slots], self.jumps.begins)


def ranges(firsts: Ints, lengths: Ints) -> Ints:
    """So many numbers from each first one on, end to end."""
    shifts = (firsts - lengths.cumsum() + lengths).repeat(lengths)
    return np.asarray(shifts + np.arange(len(shifts)))
