"""A move for each of some EVs, between two plans: what it would gain, if no other EV moved."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from valleyfill_core.arrays import Floats, Ints
from valleyfill_core.ragged import Ragged, Steps, ranges
from valleyfill_core.transformer.book import Book, Plans

_AT_ONCE = 8192
"""Moves whose working arrays fit a processor's cache."""


class Charge(NamedTuple):
    """One plan of one EV. Its slots begin below 0 if there is none."""

    slots: slice
    mean_w: Floats
    drawn_w: Floats
    extra: float
    """What it costs beyond its price, where that is not the same for all of an EV's plans."""


class Moves:
    """The EVs of `rows`, each at `one` plan or the `other`. Its move is to the one it is not at."""

    def __init__(self, book: Book, rows: Ints, one: Plans, other: Plans, friction: Floats) -> None:
        self.rows, self._book, self._ends = rows, book, (one, other)
        self.made = np.zeros(len(rows), dtype=np.int64)
        """1 for each EV that is at the other plan."""
        self.friction = friction[rows]
        """A move that gains no more is not worth making."""
        self.losses = np.array([book.losses(plans)[rows] for plans in self._ends])
        self._extras = self.losses
        if book.worth_w:
            squares = [book.energies(plans, 2) * book.throttled for plans in self._ends]
            self._extras = self.losses + np.array(squares)[:, rows] / 2
        self._amended: dict[int, Floats] = {}

    def charges(self, some: Ints) -> Iterator[tuple[int, int, Charge, Charge]]:
        """Each of these moves with its EV's row, the plan that it is at, and the one it wants."""
        rows, made = self.rows[some], self.made[some].tolist()
        both = zip(*(self._charges(end, some, rows) for end in (0, 1)), strict=True)
        for move, row, at, ends in zip(some.tolist(), rows.tolist(), made, both, strict=True):
            yield move, row, ends[at], ends[1 - at]

    def amend(self, move: int, mean_w: Floats) -> None:
        """The move is made, but with this shape in place of the other plan's."""
        self._amended[int(self.rows[move])] = mean_w

    def own(self, row: int) -> float:
        return float(self._ends[1].own[row])

    def result(self) -> Plans:
        plans = self._ends[0].taking(self.rows[self.made == 1], self._ends[1])
        if not self._amended:
            return plans
        rows, means = np.array([*self._amended]), [*self._amended.values()]
        shapes = Ragged(np.array([len(mean_w) for mean_w in means]), np.concatenate(means))
        return plans.reshaped(rows, shapes, self._book.mark(), plans.own[rows])

    def merits(self, load_w: Floats, some: Ints | None = None) -> Floats:
        """For each move by Δ, its gain over its size ½‖Δ‖², limit aside.

        The gain is −(S·Δ + ½‖Δ‖²), and what the EV itself gains.
        """
        (changes, sizes), which = self._changes, slice(None) if some is None else some
        added = (changes if some is None else changes.take(some)).dot(load_w * self._shares)
        if self._book.worth_w:
            added = added + (self.losses[1] - self.losses[0])[which]
        saved = np.where(self.made[which], added, -added) - self.friction[which]
        return np.asarray((saved - sizes[which]) / sizes[which])

    def make_gaining(self, some: Ints, load_w: Floats) -> None:
        """Make each of these moves that still gains after those before it, and add it to the load.

        With no limit, a move takes from a later one's gain just the product of their two Δ.
        """
        jumps, slots = self._changes[0].take(some)
        used, signs = slice(slots.min(), slots.max()), 1 - 2 * self.made[some]
        width = used.stop - used.start + 1
        cells = (np.arange(len(some)) * width - used.start).repeat(jumps.lengths) + slots
        jumps_w = np.bincount(cells, jumps.flat_w * signs.repeat(jumps.lengths), len(some) * width)
        changes_w = jumps_w.cumsum().reshape(-1, width)[:, :-1]
        to_come_w = changes_w * self._shares[used]
        products = to_come_w @ changes_w.T
        costs = to_come_w @ load_w[used] + products.diagonal() / 2 + self.friction[some]
        costs += signs * (self.losses[1, some] - self.losses[0, some])
        making = []
        for each, cost in enumerate(costs.data):  # Which shows each as it is by then.
            if cost < 0:
                making.append(each)
                costs += products[each]
        self.made[some[making]] ^= 1
        load_w[used] += changes_w[making].sum(axis=0)

    def cheapest_first(self) -> Ints:
        """By what each EV itself loses, for the size of its move. In the given order at a tie."""
        if not (self._book.worth_w and len(self.rows)):
            return np.arange(len(self.rows))
        losses = (self.losses[1] - self.losses[0]) / np.sqrt(self._changes[1])
        return np.argsort(losses, kind="stable")

    def _charges(self, end: int, some: Ints, rows: Ints) -> Iterator[Charge]:
        plans = self._ends[end]
        means = plans.means
        mean_w = drawn_w = means.flat_w
        if self._book.limits:
            drawn_w = self._book.drawn(means).flat_w
        columns = plans.starts[rows], means.begins[rows], means.lengths[rows]
        table = zip(*(each.tolist() for each in (*columns, self._extras[end, some])), strict=True)
        for start, begin, length, extra in table:
            own = slice(begin, begin + length)
            yield Charge(slice(start, start + length), mean_w[own], drawn_w[own], extra)

    @cached_property
    def _shares(self) -> Floats:
        """How much of each slot is still to come."""
        return np.concatenate([[self._book.first_share], np.ones(self._book.slots - 1)])

    @cached_property
    def _changes(self) -> tuple[Steps, Floats]:
        """A row for each Δ, and its size."""
        firsts = range(0, len(self.rows), _AT_ONCE)
        parts = [self._changes_of(self.rows[first : first + _AT_ONCE]) for first in firsts]
        lengths, jumps_w, slots, sizes = map(np.concatenate, zip(*parts, strict=True))
        return Steps(Ragged(lengths, jumps_w), slots), sizes

    def _changes_of(self, rows: Ints) -> tuple[Ints, Floats, NDArray[np.int32], Floats]:
        old, new = (plans.means.steps.take(rows) for plans in self._ends)
        lengths = old.jumps.lengths + new.jumps.lengths
        jumps = Ragged(lengths, np.empty(lengths.sum()))
        slots, firsts = np.empty(len(jumps.flat_w), np.int32), jumps.begins
        for (own, offsets), plans, sign in zip((old, new), self._ends, (-1, 1), strict=True):
            at, firsts = ranges(firsts, own.lengths), firsts + own.lengths
            slots[at] = offsets + np.maximum(plans.starts[rows], 0).repeat(own.lengths)
            jumps.flat_w[at] = sign * own.flat_w
        np.minimum(slots, self._book.slots, out=slots)
        keys = (np.arange(len(lengths)) * (self._book.slots + 1)).repeat(lengths) + slots
        order = keys.argsort(kind="stable")
        slots[:], jumps.flat_w[:] = slots[order], jumps.flat_w[order]
        # Each row's jumps add up to 0, so one running sum gives the power after every one.
        times, squares = np.concatenate([[0], self._shares.cumsum()]), jumps.flat_w.cumsum() ** 2
        squares[:-1] *= np.diff(times[slots])
        sizes = np.maximum(np.add.reduceat(squares, jumps.begins), 1e-9) / 2
        return lengths, jumps.flat_w, slots, sizes
