"""Who is left out when the limit has no room for all.

The rule: an EV that already holds a grant goes last. Otherwise the EV that accounts for most of
the overload goes first, since that leaves out the fewest. Lots break ties.
"""

import numpy as np

from valleyfill_core.arrays import Bools, Floats, Ints
from valleyfill_core.signal import NO_START
from valleyfill_core.transformer.book import Book


def to_shed(book: Book, granted: Bools, lots: Floats) -> Ints:
    """EVs without which no slot is overloaded, in the order in which they should go."""
    headroom_w = book.headroom_w()
    if headroom_w is None or headroom_w.min() >= 0:
        return np.zeros(0, dtype=np.int64)
    shapes, starts = book.shapes, book.starts
    shares_w = np.zeros(len(starts))
    for slot in np.flatnonzero(headroom_w < 0):
        charging = (starts >= 0) & (starts <= slot) & (slot < starts + shapes.lengths)
        shares_w += charging * np.minimum(shapes.peaks_w, -headroom_w[slot])
    order = np.lexsort((lots, -shapes.lengths * shapes.peaks_w, -shares_w, granted))

    def slots(row: int) -> slice:
        return slice(starts[row], starts[row] + shapes.lengths[row])

    going = []
    for row in order[shares_w[order] > 0].tolist():
        if headroom_w[slots(row)].min() < 0:
            headroom_w[slots(row)] += shapes.peaks_w[row]
            going.append(row)
    # A later one may have made room for an earlier one after all.
    needed = []
    for row in reversed(going):
        if headroom_w[slots(row)].min() >= shapes.peaks_w[row]:
            headroom_w[slots(row)] -= shapes.peaks_w[row]
        else:
            needed.append(row)
    return np.array(needed[::-1], dtype=np.int64)


def shed(book: Book, rows: Ints) -> None:
    starts = book.starts.copy()
    starts[rows] = NO_START
    book.accept(starts)
