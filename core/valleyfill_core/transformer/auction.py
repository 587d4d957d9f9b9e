"""The surcharge where throttled EVs take part: an ascending auction for the room.

Prices only rise. An EV gives up energy only while its slot is overloaded, so a full slot stays
full. A price that ran ahead of the answers would starve the EVs that have no other slot. So prices
stop where an EV keeps nearly its fair share, and what overload is then left is trimmed.
"""

import numpy as np

from valleyfill_core.arrays import Bools, Ints
from valleyfill_core.limits import Limits
from valleyfill_core.transformer.book import Book, Plans
from valleyfill_core.transformer.shed import enforce, shed
from valleyfill_core.transformer.surcharge import Surcharge

QUICK = 2.5
FIRST_TIME, AGAIN = (1 / 16, 1.3, 3), (0.7, 1.5, 1)
"""It opens at a share of what energy is worth, rises quickly to that worth, then by a factor, and
stays some rounds at its cap. Where most EVs hold plans already, there is less to find out."""
BARRED = 1e7
LENIENCE = 0.9
"""Of the fair share: no price takes an EV below this."""
TRIES, MOST_ROUNDS = 3, 42
CRUMB = 1e-3
"""An overload of this share of all the energy is not worth another round."""
KEPT = 0.75
"""A trim that leaves some EV less than this much of what it had, and of the fair share, is undone.
Prices then rise on, for a few more tries, and the fairest of those counts."""
CROWDED = 0.5
"""The paper's EV can't do with less. Some are left out where the fair share is below this."""
REAL_GAIN = 0.005
"""Of all that the EVs lose."""


class Auction(Surcharge):
    def __init__(
        self, book: Book, limits: Limits, granted: Bools, random: np.random.Generator
    ) -> None:
        super().__init__(book, limits, granted, random)
        priorities = book.throttle.priority[book.throttled]
        self.worth_w, self._top_w = book.worth_w * priorities.min(), book.worth_w * priorities.max()
        opening, self._careful, self._capped_rounds = AGAIN if granted.any() else FIRST_TIME
        self._unit_w = opening * self.worth_w
        self._fairest = 0.0, book.plans
        self._began: Plans | None = None
        self._was_contested = False
        self._rounds = self._capped = self._undone = 0
        # Where nobody fits, there is nothing to auction.
        least_w = book.throttle.least_w[:, None] * limits.weights[book.places]
        barred = limits.room_w < least_w.min(axis=0, where=least_w > 0, initial=np.inf)
        self._pressure[barred] = BARRED * self._top_w / self._unit_w

    def open(self) -> None:
        if not (self._began or self._was_contested or self._overload_w().any()):
            self._began = self._book.plans

    def press(self, proposals: Ints, may_end: bool) -> bool:
        if not (overload_w := self._overload_w()).any():
            return True
        self._was_contested = True
        book, prices_w, excess = self._book, self.prices_w, overload_w.max(axis=1).sum()
        throttle = book.throttle.take(rows := np.flatnonzero(book.throttled))
        has = throttle.had.sum() + book.energies(book.plans)[rows].sum()
        fair_share = (has - excess) / (throttle.had.sum() + throttle.need.sum() + 1)
        cap_w = self._top_w * self._careful**self._undone / (LENIENCE * max(0.1, fair_share)) ** 2
        raised_w = np.minimum(
            prices_w * np.clip(self.worth_w / prices_w, self._careful, QUICK), cap_w
        )
        self._pressure = np.maximum(self._pressure, raised_w * (overload_w > 0) / self._unit_w)

        self._rounds += 1
        self._capped += overload_w[prices_w > 0.9 * cap_w].sum() > overload_w.sum() / 2
        if self._rounds >= MOST_ROUNDS:
            self.left_out[enforce(book, self._granted, self._lots())] = True
            return True
        crumbs = (
            excess < CRUMB * throttle.need.sum() or overload_w.max() < throttle.least_w.min() / 2
        )
        return (
            may_end and (crumbs or self._capped >= self._capped_rounds) and self._trim(fair_share)
        )

    def conclude(self) -> None:
        """Each auction ends a little differently. Plans that stood are kept unless that pays."""
        book, began = self._book, self._began
        if not (began and self._was_contested):
            return
        before, after = book.losses(began).sum(), book.losses(book.plans).sum()
        is_same_fleet = np.array_equal(began.starts >= 0, book.starts >= 0)
        if is_same_fleet and before - after < REAL_GAIN * before:
            book.accept(began)

    def _trim(self, fair_share: float) -> bool:
        """True if that ends it."""
        book, before, throttle = self._book, self._book.plans, self._book.throttle
        must_go = enforce(book, self._granted, self._lots())
        may_go = ~book.throttled & ~self._granted & (before.starts >= 0)
        crowded = len(must_go) > 0 or (fair_share < CROWDED and may_go.any())
        had, has = (throttle.had + book.energies(plans) for plans in (before, book.plans))
        shares = has / (throttle.had + throttle.need + 1) / np.sqrt(throttle.priority)
        if not crowded:
            lowest = shares[book.throttled & (had > 0)].min(initial=np.inf)
            if lowest > self._fairest[0]:
                self._fairest = lowest, book.plans
            if not (book.throttled & (has < KEPT * had) & (shares < KEPT * fair_share)).any():
                return True
            if self._undone >= TRIES - 1 and self._fairest[0] > 0:
                fairest = self._fairest[1]
                book.accept(book.plans.taking(np.flatnonzero(book.starts >= 0), fairest))
                return True
        book.accept(before)
        self._undone += 1
        if crowded or self._undone > TRIES:
            rows = self._to_shed()
            rows = must_go if len(must_go) else rows[may_go[rows]]
            shed(book, rows := rows[: -(-len(rows) // 3)])  # Their room may do for the rest.
            self.left_out[rows] = True
            self._fairest = 0.0, before
        return False
