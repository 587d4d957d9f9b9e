"""What no plan of throttled EVs can beat: linear programs in which any power and pause will do."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from valleyfill_core.arrays import Floats
from valleyfill_core.grid import Grid
from valleyfill_core.request import Request


class Bounds:
    """A variable is one EV's power in one whole slot of its stay."""

    def __init__(self, grid: Grid, base_kw: Floats, requests: Sequence[Request]) -> None:
        firsts = [max(0, grid.ceil(each.plug_in.timestamp())) for each in requests]
        ends = [min(grid.slots, grid.floor(each.deadline.timestamp())) for each in requests]
        stays = list(map(np.arange, firsts, ends))
        owners = np.repeat(np.arange(len(stays)), list(map(len, stays)))
        ones, columns = np.ones(len(owners)), np.arange(len(owners))
        self._base_kw = base_kw
        self._most_kw = np.array([each.power_kw for each in requests])[owners]
        self._load = sparse.csr_array(
            (ones, (np.concatenate(stays), columns)), shape=(grid.slots, len(owners))
        )
        self._energy = sparse.csr_array(
            (ones * grid.slot_hours, (owners, columns)), shape=(len(stays), len(owners))
        )
        asked_kwh = [each.energy_kwh for each in requests]
        self.fits_kwh: Floats = np.minimum(asked_kwh, self._energy @ self._most_kw)
        """What each EV's stay allows, with no limit."""

    def lowest_peak_kw(self) -> float:
        """With all the energy that fits delivered."""
        slots, evs = len(self._base_kw), len(self.fits_kwh)
        under_peak = self._load, -np.ones(slots), -self._base_kw
        return self._extreme(1, np.inf, under_peak, (-self._energy, np.zeros(evs), -self.fits_kwh))

    def most_energy_share(self, limit_kw: float) -> float:
        fits_kwh = self.fits_kwh
        total = -sparse.csr_array(self._energy.sum(0)[None]), fits_kwh.sum()[None], np.zeros(1)
        own = self._energy, 0 * fits_kwh, fits_kwh
        return self._extreme(-1, 1, self._under(limit_kw), own, total)

    def best_lowest_share(self, limit_kw: float) -> float:
        """The most that the worst-served EV can get, as a share of what fits its stay."""
        each = -self._energy, self.fits_kwh, 0 * self.fits_kwh
        return self._extreme(-1, 1, self._under(limit_kw), each)

    def _under(self, limit_kw: float) -> tuple[Any, Floats, Floats]:
        return self._load, 0 * self._base_kw, np.maximum(0, limit_kw - self._base_kw)

    def _extreme(self, sign: int, most: float, *rules: tuple[Any, Floats, Floats]) -> float:
        """The z with the least sign · z. A rule (A, a, b) says that A · powers + a · z ≤ b."""
        blocks = [sparse.hstack([a, sparse.csr_array(z[:, None])]) for a, z, _ in rules]
        matrix: Any = sparse.vstack(blocks)
        result = linprog(
            np.r_[0 * self._most_kw, sign],
            matrix,
            np.concatenate([b for _, _, b in rules]),
            bounds=[(0, highest) for highest in (*self._most_kw, most)],
            method="highs-ipm",
        )
        assert result.fun is not None, result.message
        return sign * float(result.fun)
