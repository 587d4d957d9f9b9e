"""Even out what an auction has left: like shares, in few periods.

EVs that go short at one place trade power within each slot. No slot's sum rises, so this breaks no
limit. A run may only grow, at its end and as far as its EV has proposed to draw, so this needs no
window and adds no pause.
"""

import numpy as np

from valleyfill_core.arrays import Bools, Floats, Ints, earliest
from valleyfill_core.ragged import Ragged, ranges
from valleyfill_core.throttle import Throttle
from valleyfill_core.transformer.book import Book

MOST_TRADERS = 2_000
FEW_TRADERS, NEARLY = 8, 0.98
"""Among few, the length of each run shows. Runs then grow, if the worst served nearly keeps its
share. EVs that end together also lose alike when a deadline cuts their last slot short.
"""
PASSES = 16
REPAID, LOAN = 0.3, 0.15
"""It may stray further by a share of what it could make up later, but by no more of its own."""
AHEAD, TOLERANCE = 8, 0.02
"""An EV keeps its power unless so many slots of it put it off by this share of its energy."""


def even_out(book: Book, ends: Ints) -> float:
    """No EV draws from its slot in `ends` on. Gives the highest short share over the lowest."""
    plans, throttle = book.plans, book.throttle
    energies = book.energies(plans)
    short = book.throttled & (energies > 0) & (energies < throttle.need - throttle.step_w)
    for place in np.unique(book.places[short]):
        here = np.flatnonzero(short & (book.places == place))
        for rows in np.array_split(here, -(-len(here) // MOST_TRADERS)) if len(here) > 1 else ():
            traded = _traded(book, rows, ends[rows])
            plans = plans.reshaped(rows, traded, book.mark(), plans.own[rows])
    book.accept(plans)
    shares = (throttle.had + book.energies(plans)) / (throttle.had + throttle.need + 1)
    shares = (shares / np.sqrt(throttle.priority))[short]
    return float(shares.max() / shares.min()) if short.any() else 1.0


def _traded(book: Book, rows: Ints, ends: Ints) -> Ragged:
    means, starts = book.plans.means.take(rows), book.starts[rows]
    first, ends = starts.min(), np.maximum(ends, starts + means.lengths)
    own, width = book.throttle.take(rows), int(ends.max() - first)
    begins = np.arange(len(rows)) * width + starts - first
    held_w, shares = np.zeros((len(rows), width)), np.ones(width)
    held_w.ravel()[ranges(begins, means.lengths)] = means.flat_w
    shares[0] = 1 if first else book.first_share

    wide = Throttle(*(field[:, None] for field in own))
    first_w = wide.ceil(earliest(held_w * shares, wide.first) / shares)
    is_free = (held_w > 0) & (held_w == wide.ceil(held_w))
    low_w = np.where(is_free, np.maximum(wide.least_w, first_w), held_w)

    def evened(added: Bools | bool) -> tuple[Floats, float]:
        """With the share of the worst served."""
        bounds_w = low_w + added * wide.least_w, np.where(is_free | added, wide.most_w, held_w)
        smooth_w = _smooth_w(held_w, *bounds_w, shares, own)
        power_w = _stepped_w(smooth_w, held_w, *bounds_w, shares, own)
        return power_w, float(((own.had + power_w @ shares) / _claims(own)).min())

    power_w, lowest = evened(False)
    is_few = len(rows) <= FEW_TRADERS
    if is_few and (added := _added(held_w, low_w, is_free, shares, own, ends - first)).any():
        grown_w, then_lowest = evened(added)
        power_w = grown_w if then_lowest >= NEARLY * lowest else power_w
    lengths = width - (power_w[:, ::-1] > 0).argmax(axis=1) - (starts - first)
    return Ragged(lengths, power_w.ravel()[ranges(begins, lengths)])


def _added(
    held_w: Floats, low_w: Floats, is_free: Bools, shares: Floats, own: Throttle, ends: Ints
) -> Bools:
    """The slots by which runs grow. The worst served go first, while the others can spare it."""
    got, claims = own.had + held_w @ shares, _claims(own)
    order, fair = (got / claims).argsort(kind="stable"), claims * got.sum() / claims.sum()
    left = np.minimum(own.need, fair - own.had) - low_w @ shares
    added, spare_w = np.zeros_like(is_free), (held_w - low_w).sum(axis=0)
    for slot in range(1, len(shares)):
        stops = (is_free[:, slot - 1] | added[:, slot - 1]) & (held_w[:, slot] == 0)
        rows = order[(stops & (slot < ends) & (left >= own.least_w))[order]]
        rows = rows[own.least_w[rows].cumsum() <= spare_w[slot]]
        added[rows, slot], left[rows] = True, left[rows] - own.least_w[rows]
    return added


def _smooth_w(
    held_w: Floats, low_w: Floats, high_w: Floats, shares: Floats, own: Throttle
) -> Floats:
    """Each EV begins with one power, and moves toward the share of those that draw beside it."""
    on, sums_w = (high_w > 0) * 1.0, held_w.sum(axis=0)
    lengths, fair = on @ shares, _claims(own)
    power_w, wanted = np.zeros(held_w.shape), held_w @ shares
    for _ in range(PASSES):
        power_w = (power_w + ((wanted - power_w @ shares) / lengths)[:, None]).clip(low_w, high_w)
        for _ in range(3):
            gaps_w = sums_w - power_w.sum(axis=0)
            able = np.where(gaps_w > 0, power_w < high_w, power_w > low_w)
            power_w = (power_w + gaps_w / np.maximum(1, able.sum(axis=0))).clip(low_w, high_w)
        beside = (own.had + power_w @ shares) @ on / np.maximum(1e-9, fair @ on)
        wanted = np.minimum(own.need, fair * (on @ (beside * shares)) / lengths - own.had)
    return power_w


def _stepped_w(
    smooth_w: Floats, held_w: Floats, low_w: Floats, high_w: Floats, shares: Floats, own: Throttle
) -> Floats:
    """Follow the smooth profiles with powers that can be drawn, and that seldom change."""
    energies, lengths = (smooth_w * shares).cumsum(axis=1), ((high_w > 0) * shares).cumsum(axis=1)
    slack, least_to_come = TOLERANCE * energies[:, -1], _after(low_w * shares)
    may_lag, may_lead = (
        slack[:, None] + np.minimum(REPAID * _after(spare_w * shares), LOAN * energies[:, -1:])
        for spare_w in (high_w - smooth_w, smooth_w - low_w)
    )
    stepped_w, (last_w, got) = np.zeros(smooth_w.shape), np.zeros((2, len(smooth_w)))
    columns = shares.tolist(), held_w.sum(axis=0).tolist(), (low_w < high_w).sum(axis=0).tolist()
    for slot, (share, sum_w, traders) in enumerate(zip(*columns, strict=True)):
        if traders < 2:
            stepped_w[:, slot] = last_w = held_w[:, slot]
            got += last_w * share
            continue
        until_full_w = own.floor((own.need - got - least_to_come[:, slot]) / share)
        hard_w = low_w[:, slot], until_full_w.clip(low_w[:, slot], high_w[:, slot])
        due = energies[:, slot] - got
        soft_w = (
            own.ceil((due - may_lag[:, slot]) / share - own.step_w).clip(*hard_w),
            own.ceil((due + may_lead[:, slot]) / share).clip(*hard_w),
        )
        ahead = min(slot + AHEAD, len(shares)) - 1
        length = np.maximum(1e-9, lengths[:, ahead] - lengths[:, slot] + share)
        wish_w = ((energies[:, ahead] - got) / length).clip(*soft_w)
        keeps = (np.abs(wish_w - last_w) * length <= slack) & (last_w > 0)
        power_w = np.where(keeps, last_w, own.floor(wish_w)).clip(*soft_w)
        step_w = own.step_w * (power_w != last_w)
        near_w = np.maximum(hard_w[0], power_w - step_w), np.minimum(hard_w[1], power_w + step_w)
        for bounds_w in (near_w, soft_w, hard_w, hard_w):
            if not (sign := np.sign(gap_w := sum_w - power_w.sum())):
                break
            spare_w = np.maximum(0, bounds_w[1] - power_w if sign > 0 else power_w - bounds_w[0])
            # Those that change anyway go first. If some must stray, the large bear that best.
            order = np.lexsort((sign * (power_w - wish_w), power_w == last_w))
            order = (-may_lag[:, slot]).argsort(kind="stable") if bounds_w is hard_w else order
            power_w[order] += sign * earliest(spare_w[order], abs(gap_w))
            power_w = np.maximum(hard_w[0], own.floor(power_w))
        stepped_w[:, slot] = last_w = power_w
        got += power_w * share
    return stepped_w


def _claims(own: Throttle) -> Floats:
    """Fair energies are in proportion to these."""
    return np.asarray((own.had + own.need) * np.sqrt(own.priority))


def _after(amounts: Floats) -> Floats:
    """The sum of the slots after each."""
    return np.asarray(amounts.sum(axis=1, keepdims=True) - amounts.cumsum(axis=1))
