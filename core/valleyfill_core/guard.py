"""Accept proposals one by one, each only if it lowers the cost given those before it."""

import numpy as np

from valleyfill_core.arrays import Floats, Ints
from valleyfill_core.book import Book
from valleyfill_core.signal import Signal


def sift(book: Book, signal: Signal, rows: Ints, proposals: Ints) -> Ints:
    """The starts after the proposals of `rows` have been tried, in that order.

    The test is the EV's own: is the new start cheaper under the others' load? For a quadratic cost
    that is the change in cost exactly. For any other it is an upper bound, by the curvature.
    An EV without a start takes any that the limit allows.
    """
    starts = book.starts.copy()
    load_w = signal.load_w - signal.load_w.min()
    limit = None if signal.headroom_w is None else _Limit(signal.headroom_w, signal.surcharge_w)
    shapes = book.shapes
    columns = (
        np.arange(len(starts)),
        starts,
        proposals,
        shapes.begins,
        shapes.lengths,
        shapes.peaks_w,
    )
    table = zip(*(column[rows].tolist() for column in columns), strict=True)
    for row, old, new, begin, length, peak_w in table:
        shape = shapes.flat_w[begin : begin + length]
        here, there = slice(old, old + length), slice(new, new + length)
        old_price = np.inf
        if old >= 0:
            load_w[here] -= shape
            old_price = load_w[here].dot(shape)
            if limit:
                limit.headroom_w[here] += peak_w
                old_price += limit.price(here, peak_w)
        new_price = load_w[there].dot(shape) + (limit.price(there, peak_w) if limit else 0)
        if new_price < old_price:
            starts[row], here = new, there
        elif old < 0:
            continue
        load_w[here] += shape
        if limit:
            limit.headroom_w[here] -= peak_w
    return starts


class _Limit:
    def __init__(self, headroom_w: Floats, surcharge_w: Floats | None) -> None:
        self.headroom_w, self._surcharge_w = headroom_w.copy(), surcharge_w

    def price(self, slots: slice, peak_w: float) -> float:
        headroom_w = self.headroom_w[slots]
        if headroom_w.min() >= peak_w:
            return 0.0
        if self._surcharge_w is None:
            return np.inf
        return float(self._surcharge_w[slots].dot((peak_w - headroom_w).clip(0, peak_w)))
