"""A result beside its yardsticks. All that takes a pass over the EVs is worked out here, once."""

from functools import cached_property
from typing import TYPE_CHECKING, TypedDict

import numpy as np

from valleyfill.outputs.baselines import Baselines
from valleyfill.outputs.charges import Charges, Periods
from valleyfill.outputs.circuits import Circuits
from valleyfill_client.plan import Status
from valleyfill_core.arrays import Bools, Floats
from valleyfill_core.series import DAY_S
from valleyfill_core.shape import Shapes, duration_s, steady

if TYPE_CHECKING:  # It brings scipy, which a command that only prints one plan can do without.
    from valleyfill.result import Result

_CRUMB_S = 1e-3
"""Less than this is the rounding of a time, not a part of a charge."""
_CRUMB_KWH = 0.05
"""A share of less than this says nothing of how an EV is served."""


class Measures(TypedDict):
    """What is said of every way to charge, so that they can be compared."""

    peak_kw: float
    mean_daily_peak_kw: float | None
    objective: float
    energy_kwh: float
    energy_cost: float | None
    mean_price: float | None


class Assessment:
    """`baselines` is None where no windows are known."""

    def __init__(self, result: "Result") -> None:
        self.result, self.outlook, self.grid = result, result.outlook, result.outlook.grid
        self.days = self.grid.slots * self.grid.slot_s // DAY_S
        self.charges = Charges(result.plans, result.throttled)
        self.baselines = None if result.requests is None else Baselines(result.requests, self.grid)

    @property
    def is_limited(self) -> bool:
        circuits = self.outlook.network.circuits.values() if self.outlook.network else ()
        return self.outlook.limit_kw is not None or any(each.amps or each.kw for each in circuits)

    @cached_property
    def circuits(self) -> Circuits | None:
        if self.outlook.network is None:
            return None
        fixed, throttled = self._fixed(), self.charges.periods().of(self.charges.throttled)
        drawn = Periods._make(np.r_[pair] for pair in zip(fixed, throttled, strict=True))
        return Circuits(self.result, self.charges, drawn, self.baselines)

    def measures(self, ev_kw: Floats) -> Measures:
        total_kw = self.outlook.base_kw + ev_kw
        prices, hours = self.outlook.prices, self.grid.slot_hours
        energy_kwh = float(ev_kw.sum() * hours)
        energy_cost = None if prices is None else float(prices @ ev_kw * hours)
        return Measures(
            peak_kw=float(total_kw.max()),
            mean_daily_peak_kw=float(self.daily_peaks_kw(total_kw).mean())
            if self.days > 1
            else None,
            objective=float(self.result.cost.value(total_kw)),
            energy_kwh=energy_kwh,
            energy_cost=energy_cost,
            mean_price=energy_cost / energy_kwh if energy_cost is not None and energy_kwh else None,
        )

    def daily_peaks_kw(self, total_kw: Floats) -> Floats:
        """The peak of each whole 24 hours from the horizon's start."""
        days = np.arange(self.grid.slots) * self.grid.slot_s // DAY_S
        peaks_kw = np.maximum.reduceat(total_kw, np.unique(days, return_index=True)[1])
        return peaks_kw[: self.days]

    @cached_property
    def fits_kwh(self) -> Floats:
        """What each EV would get if there were no limit."""
        if self.baselines:
            return self.baselines.energy_kwh
        return np.array([self.result.declared_kwh.get(ev_id, 0.0) for ev_id in self.charges.ev_ids])

    @cached_property
    def denied_kwh(self) -> Floats:
        """How much of that is not in its plan. A full profile misses only its rounding to watts."""
        charges = self.charges
        full = charges.having(Status.SCHEDULED) | charges.having(Status.SHORT)
        missing_kwh = np.maximum(0, self.fits_kwh - charges.energy_kwh)
        return np.where(charges.throttled & full & self._stayed, 0, missing_kwh)

    @cached_property
    def _stayed(self) -> Bools:
        early = self.result.left_early
        return np.array([ev_id not in early for ev_id in self.charges.ev_ids], dtype=bool)

    def lowest_share(self) -> float | None:
        """Of what it would get with no limit, for the EV that is served worst."""
        rows = self.fits_kwh > _CRUMB_KWH
        if not rows.any():
            return None
        return round(1 - float((self.denied_kwh[rows] / self.fits_kwh[rows]).max()), 6)

    @cached_property
    def drawn_w(self) -> Floats:
        """The EVs' load as the limit counts it: the most that they may draw in each slot."""
        return self._fixed_w() + self._throttled_w()

    def _throttled_w(self) -> Floats:
        """Moment by moment, since one may take over another's power in the middle of a slot."""
        (_, time_s, kw), grid = self.charges.profiles, self.grid
        changes_w = np.diff(np.rint(kw * 1000), prepend=0)
        time_s = time_s + _CRUMB_S * np.sign(changes_w)
        order = np.argsort(time_s)
        time_s, levels_w = time_s[order], np.cumsum(changes_w[order])
        most_w: Floats = np.r_[0, levels_w][np.searchsorted(time_s, grid.edges_s()[:-1])]
        inside = (grid.origin_s <= time_s) & (time_s < grid.end_s)
        slots = ((time_s[inside] - grid.origin_s) // grid.slot_s).astype(int)
        np.maximum.at(most_w, slots, levels_w[inside])
        return most_w

    def _fixed(self) -> Periods:
        """Full power in each slot that a charge touches."""
        charges, grid, baselines = self.charges, self.grid, self.baselines
        rows = np.flatnonzero(charges.started & ~charges.throttled)
        # The windows know better, where a measured curve stays below its charger's power.
        peaks_w = baselines.shapes.peaks_w if baselines else np.rint(charges.power_kw * 1000)
        first = np.floor((charges.start_s[rows] + _CRUMB_S - grid.origin_s) / grid.slot_s)
        end = np.ceil((charges.end_s[rows] - _CRUMB_S - grid.origin_s) / grid.slot_s)
        from_s, to_s = grid.origin_s + np.array([first, end]) * grid.slot_s
        return Periods(rows, from_s, to_s, peaks_w[rows] / 1000)

    def _fixed_w(self) -> Floats:
        fixed, grid = self._fixed(), self.grid

        def steps_w(times_s: Floats) -> Floats:
            slots = ((times_s - grid.origin_s) // grid.slot_s).clip(0, grid.slots).astype(int)
            sums_w = np.bincount(slots, np.rint(fixed.kw * 1000), grid.slots)
            return sums_w[: grid.slots].astype(float)

        return np.cumsum(steps_w(fixed.from_s) - steps_w(fixed.to_s))

    def shapes(self) -> Shapes:
        """Without the requests, each charge at its full power: that is never too little."""
        if self.baselines:
            return self.baselines.shapes
        charges = self.charges
        powers_kw = charges.power_kw[charges.started].tolist()
        lengths_s = (charges.end_s - charges.start_s)[charges.started].tolist()
        pairs = zip(powers_kw, lengths_s, strict=True)
        return Shapes([steady(power_kw, seconds, self.grid.slot_s) for power_kw, seconds in pairs])

    def needlessly_short(self) -> tuple[int, int] | None:
        """How many short EVs would fit their real stay: but for the slots, and for the horizon."""
        if self.result.requests is None or self.baselines is None:
            return None
        # One that got less than its window holds was kept waiting by the limit.
        filled = np.isclose(self.charges.energy_kwh, self.fits_kwh) | self.charges.throttled
        rounding = horizon = 0
        for row in np.flatnonzero(
            self.charges.having(Status.SHORT) & filled & self._stayed
        ).tolist():
            request = self.result.requests[row]
            plug_in_s, deadline_s = request.plug_in.timestamp(), request.deadline.timestamp()
            needed_s = duration_s(request, request.energy_kwh) + request.start_delay_s - _CRUMB_S
            if needed_s <= min(deadline_s, self.grid.end_s) - max(plug_in_s, self.grid.origin_s):
                rounding += 1
            elif needed_s <= deadline_s - plug_in_s:
                horizon += 1
        return rounding, horizon
