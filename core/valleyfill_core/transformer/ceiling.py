"""An upper bound on the energy that any plan could deliver, proved from the EVs' answers alone.

Call some slots the cut. No plan puts more into it than the limit leaves there. An EV that must draw
some of its energy in the cut, to be full, can't get that part anywhere else. So

    energy ≤ Σ need − Σ (each EV's least energy in the cut) + the room in the cut

That holds for any cut, and for one that has only a share of a slot or of a row. It is tight for
the slots in which energy is scarce.
"""

from contextlib import suppress

import numpy as np
from scipy.optimize import nnls

from valleyfill_core.arrays import Bools, Floats
from valleyfill_core.transformer.book import Book
from valleyfill_core.transformer.surcharge import Surcharge

EVERY_ROUND = 30
"""After so many rounds, the slots that are full hardly change."""


class Ceiling:
    def __init__(self, book: Book) -> None:
        self._book, self._asked = book, 0
        self._room: float | None = None
        self._need = self.energy = float(book.throttle.need.sum()) if book.limits else np.inf
        """The lowest bound so far, in watt-slots."""

    def cut(self, surcharge: Surcharge | None) -> Floats | None:
        """The next one to try, at each place. By turns: all full slots, and the dear ones."""
        book, headroom_w, self._room = self._book, self._book.headroom_w(), None
        if book.limits is None or headroom_w is None:
            return None
        if headroom_w.min() >= 0 and book.energies(book.plans).sum() > (1 - 1e-6) * self.energy:
            return None
        self._asked += 1
        if self._asked > EVERY_ROUND and self._asked % 7:
            return None
        weights, room_w = book.limits.weights, book.limits.room_w
        shares = (
            headroom_w
            < book.throttle.least_w.sum() / max(1, len(book.starts)) * weights.max(axis=0)
        ) * 1.0
        if surcharge and surcharge.worth_w and self._asked % 2:
            shares *= (surcharge.prices_w >= surcharge.worth_w) | (room_w == 0)
        if weights.shape != (1, 1) or weights[0, 0] != 1:
            patterns = [rows.tobytes() for rows in shares > 0]
            even = {key: _evenly(weights, np.frombuffer(key, bool)) for key in set(patterns)}
            shares = np.array([even[key] for key in patterns])
        self._room = float((shares * room_w).sum())
        return np.asarray(np.minimum(1, weights @ shares.T))

    def record(self, in_cut: float) -> None:
        """An EV that did not answer counts as needing nothing of the cut."""
        if self._room is not None:
            self.energy = min(self.energy, self._need - in_cut + self._room)


def _evenly(weights: Floats, rows: Bools) -> Floats:
    """Shares of these rows, such that each place that they touch counts about once."""
    shares, touched = np.zeros(len(rows)), weights[:, rows].any(axis=1)
    if touched.any():
        with suppress(RuntimeError):  # Any shares give a true bound.
            shares[rows], _ = nnls(weights[touched][:, rows], np.ones(touched.sum()))
    return shares
