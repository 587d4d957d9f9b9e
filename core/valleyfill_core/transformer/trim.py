"""Lower throttled EVs' profiles to fit the limits, without asking them.

The transformer knows no windows and no pauses. But a power may be lowered as far as the EV's least,
and a profile may lose its tail or its head, for neither adds a pause. One that begins in the first
slot may be running, and keeps its head.
"""

from itertools import product

import numpy as np

from valleyfill_core.arrays import Floats
from valleyfill_core.ragged import Ragged
from valleyfill_core.throttle import Throttle
from valleyfill_core.transformer.book import Book
from valleyfill_core.transformer.moves import Charge

PASSES = (0.5, 0.2, 0.0)
"""The share of each overload that each pass leaves. In one, early slots would not heed the late."""


def fitted_w(mean_w: Floats, free_w: Floats, throttle: Throttle, keeps_head: bool) -> Floats:
    """What is best kept of one profile, where each slot has only so much."""
    allowed_w = throttle.floor(free_w)
    lowered_w = np.minimum(mean_w, allowed_w)
    parts = np.cumsum((mean_w > 0) & (allowed_w == 0))
    best = 0 if keeps_head else np.bincount(parts, lowered_w).argmax()
    return np.asarray(lowered_w * (parts == best))


def amended(
    book: Book, row: int, old: Charge, new: Charge, headroom_w: Floats, firm: bool, own: float
) -> Charge:
    """A proposal as it suits the headroom that the other EVs leave by now.

    Under firm limits it takes no more than there is. Otherwise it gives up no more than is needed.
    """
    assert book.limits
    start, mean_w, throttle = new.slots.start, new.mean_w, book.throttle.take(row)
    if not firm and (old.slots.start < 0 or mean_w.sum() >= min(throttle.need, old.mean_w.sum())):
        return new
    free_w = book.limits.free_w(headroom_w[new.slots], book.places[row])
    if firm:
        if (new.drawn_w <= free_w).all():
            return new
        mean_w = fitted_w(mean_w, free_w, throttle, start == 0)
    else:
        held_w = np.zeros(book.slots)
        held_w[old.slots] = old.mean_w
        back_w = np.maximum(0, np.minimum(held_w[new.slots], free_w) - mean_w) * (mean_w > 0)
        back_w = np.minimum(back_w, throttle.need - mean_w.sum() - back_w.cumsum() + back_w)
        if back_w.max() <= 0:
            return new
        mean_w = np.maximum(mean_w, throttle.floor(mean_w + back_w))
    past = (1 - book.first_share) * (start == 0)
    loss = book.worth_w * throttle.loss(mean_w.sum() - past * mean_w[0])
    squares = mean_w @ mean_w - past * mean_w[0] ** 2
    drawn_w = np.append(mean_w[:-1], throttle.ceil(mean_w[-1]))
    return Charge(new.slots, mean_w, drawn_w, squares / 2 + loss + own)


def trim(book: Book) -> None:
    """Clear all overload that throttled EVs can, at the least loss for each watt."""
    if (headroom_w := book.headroom_w()) is None or headroom_w.min() >= 0:
        return
    rows = np.flatnonzero(book.throttled & book.overloading())
    if not len(rows):
        return
    assert book.limits
    plans, headroom_w = book.plans, headroom_w.copy()
    means, throttle, starts = plans.means.take(rows), book.throttle.take(rows), plans.starts[rows]
    drawn, weights = book.drawn(plans.means).take(rows), book.limits.weights[book.places[rows]]
    mean_w, drawn_w, changed = means.flat_w, drawn.flat_w, np.zeros(len(rows), dtype=bool)

    def lower(ev: int, first: int, end: int, power_w: float) -> None:
        own = slice(means.begins[ev] + first, means.begins[ev] + end)
        freed_w = drawn_w[own] - np.minimum(drawn_w[own], power_w)
        headroom_w[starts[ev] + first : starts[ev] + end] += freed_w[:, None] * weights[ev]
        drawn_w[own] -= freed_w
        mean_w[own], changed[ev] = np.minimum(mean_w[own], power_w), True

    overloads_w = -headroom_w
    for kept, (slot, limit) in product(PASSES, np.argwhere(headroom_w < 0).tolist()):
        while (excess_w := -headroom_w[slot, limit] - kept * overloads_w[slot, limit]) > 0:
            into = slot - starts
            evs = np.flatnonzero((into >= 0) & (into < means.lengths) & (weights[:, limit] > 0))
            evs = evs[drawn_w[means.begins[evs] + into[evs]] > 0]
            if not len(evs):
                break
            at, own = means.begins[evs] + into[evs], throttle.take(evs)
            sums = np.append(0, mean_w.cumsum())
            before = sums[at] - sums[means.begins[evs]]
            after = sums[(means.begins + means.lengths)[evs]] - sums[at + 1]
            wanted_w = excess_w / weights[evs, limit]
            lower_w = np.maximum(own.floor(drawn_w[at] - wanted_w), own.least_w)
            lower_w *= lower_w < drawn_w[at]
            keeps_head = (starts[evs] == 0) | (before >= after)
            left = np.where(
                lower_w > 0, before + after + lower_w, np.where(keeps_head, before, after)
            )
            loss = own.loss(left) - own.loss(before + after + mean_w[at])
            # A small EV loses little even when it loses most, so a low share weighs more here.
            share = (own.had + left) / np.maximum(own.had + own.need, 1e-9)
            loss /= np.minimum(1, share + 1e-3) ** 4
            relief_w = np.minimum(drawn_w[at] - lower_w, wanted_w) * weights[evs, limit]
            order = np.argsort(loss / relief_w, kind="stable")
            for each in order[: max(1, int((relief_w[order].cumsum() <= excess_w).sum()))]:
                ev, here = evs[each], into[evs[each]]
                if lower_w[each]:
                    lower(ev, here, here + 1, lower_w[each])
                elif keeps_head[each]:
                    lower(ev, here, means.lengths[ev], 0)
                else:
                    lower(ev, 0, here + 1, 0)
    which = np.flatnonzero(changed)
    trimmed = Ragged(means.lengths, mean_w).take(which)
    book.accept(plans.reshaped(rows[which], trimmed, book.mark(), plans.own[rows[which]]))
