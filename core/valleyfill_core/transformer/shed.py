"""Which of the paper's EVs are left out when the limits have no room for all.

The rule: an EV that already holds a grant goes last. Otherwise the EV that accounts for most of
the overload goes first, since that leaves out the fewest. Lots break ties.
"""

import numpy as np

from valleyfill_core.arrays import Bools, Floats, Ints
from valleyfill_core.signal import NO_START
from valleyfill_core.transformer.book import Book
from valleyfill_core.transformer.trim import trim


def to_shed(book: Book, granted: Bools, lots: Floats, headroom_w: Floats | None = None) -> Ints:
    """EVs without which this headroom, or the book's, has no overload. The first goes first."""
    headroom_w = book.headroom_w() if headroom_w is None else headroom_w
    if headroom_w is None or book.limits is None or headroom_w.min() >= 0:
        return np.zeros(0, dtype=np.int64)
    shapes, starts, headroom_w = book.shapes, book.starts, headroom_w.copy()
    weights, shares_w = book.limits.weights, np.zeros(len(starts))
    placed, ends = (starts >= 0) & ~book.throttled, starts + shapes.lengths
    for slot, limit in np.argwhere(headroom_w < 0):
        taken_w = shapes.peaks_w * weights[book.places, limit]
        charging = placed & (starts <= slot) & (slot < ends)
        shares_w += charging * np.minimum(taken_w, -headroom_w[slot, limit])
    order = np.lexsort((lots, -shapes.lengths * shapes.peaks_w, -shares_w, granted))

    def charge(row: int) -> tuple[Floats, Floats]:
        """The headroom of its slots, and what it takes of each row there."""
        return headroom_w[starts[row] : ends[row]], shapes.peaks_w[row] * weights[book.places[row]]

    going = []
    for row in order[shares_w[order] > 0].tolist():
        left_w, taken_w = charge(row)
        if (left_w * taken_w).min() < 0:
            left_w += taken_w
            going.append(row)
    # A later one may have made room for an earlier one after all.
    needed = []
    for row in reversed(going):
        left_w, taken_w = charge(row)
        if ((left_w - taken_w) * taken_w).min() >= 0:
            left_w -= taken_w
        else:
            needed.append(row)
    return np.array(needed[::-1], dtype=np.int64)


def shed(book: Book, rows: Ints) -> None:
    if len(rows):
        starts = book.starts.copy()
        starts[rows] = NO_START
        book.accept_starts(starts)


def enforce(book: Book, granted: Bools, lots: Floats) -> Ints:
    """Keep the limits, whatever it takes. Throttled EVs give way first. Gives those left out."""
    if (headroom_w := book.headroom_w()) is not None and book.worth_w:
        headroom_w = headroom_w + book.taken_w(book.throttled & (book.starts >= 0))
    shed(book, rows := to_shed(book, granted, lots, headroom_w))
    trim(book)
    return rows
