"""One meter: the base load that it shows, what is held for it, and what that means for later."""

import math
from collections import deque

import numpy as np

from valleyfill_core.arrays import Floats
from valleyfill_core.grid import Grid
from valleyfill_server.machine.metering.history import BIN_S, History
from valleyfill_server.machine.metering.readings import Readings
from valleyfill_server.machine.metering.uptake import Uptake

GIVE_BACK_S = 570.0
"""The highest base load is held for so long, so that a kettle does not make chargers flap."""
FALL_EVERY_S = 20.0
RISE_KW, FALL_KW = 0.02, 0.1
"""Less than this changes nothing."""
LASTS_S, FADES_S = 1800, 3 * 3600
"""An error of the forecast is taken to last so long, and to be gone after the other."""
FIRST_MARGIN = 0.1
"""Of the load, until a learned forecast has errors to go by."""


class Meter:
    def __init__(self, history: History | None, now_s: float) -> None:
        self.readings, self.history = Readings(), history
        self.began_s = now_s
        self.base_kw: Floats | None = None
        """By the newest reading that is believed."""
        self.held_kw: Floats | None = None
        """What the present slot is planned with."""
        self.expected_kw = math.nan
        """What the forecast alone has for the present slot."""
        self.margin_kw = 0.0
        self.is_saved = True
        self._uptake: Uptake | None = None
        self._recent: deque[tuple[float, Floats]] = deque()
        """Each earlier base load that no later one is above, with the time at which it ended."""
        self._bin: tuple[int, Floats] | None = None
        """Its end, and sums over time of 1, of the forecast and of each line."""
        self._base_s, self._may_fall_s = now_s, -math.inf
        if history and len(history.loads_kw):
            self.held_kw = history.loads_kw[-1]

    @property
    def due_s(self) -> float:
        return min(
            self.readings.due_s, self._recent[0][0] + GIVE_BACK_S if self._recent else math.inf
        )

    def take(self, reading_kw: Floats, planned_kw: Floats, now_s: float) -> None:
        """A reading that is believed, and what the cars' plans have of it."""
        if self._uptake is None or self._uptake.drawn_kw.shape != reading_kw.shape:
            self._uptake = Uptake(reading_kw, planned_kw, now_s)
        bases_kw = [kw for _, kw in self._recent] + [self.base_kw]
        known_kw = [kw for kw in bases_kw if kw is not None and kw.shape == reading_kw.shape]
        held_kw = np.max(known_kw or [reading_kw - planned_kw], axis=0)
        self._uptake.follow(reading_kw, planned_kw, held_kw, now_s)
        self.take_base(reading_kw - self._uptake.drawn_kw, now_s)

    def take_base(self, base_kw: Floats, now_s: float) -> None:
        if self.base_kw is not None and self.base_kw.shape == base_kw.shape:
            self._add_up(self.base_kw, now_s)
            self._recent.append((now_s, self.base_kw))
        else:
            self._recent.clear()
            self.held_kw = self._bin = None
        if self.history is None or self.history.loads_kw.shape[1] != len(base_kw):
            self.history = History.empty(len(base_kw))
        while self._recent and (self._recent[-1][1] <= base_kw).all():
            self._recent.pop()
        self.base_kw, self._base_s = base_kw, now_s

    def give_back(self) -> None:
        self._recent.clear()
        self._may_fall_s = -math.inf

    def hold(self, now_s: float) -> int:
        """Bring `held_kw` up to date. Gives 1 if it only rose, -1 if it fell, or 0."""
        while self._recent and now_s >= self._recent[0][0] + GIVE_BACK_S:
            self._recent.popleft()
        if self.base_kw is None:
            return 0
        highest_kw = np.max([self.base_kw, *(base_kw for _, base_kw in self._recent)], axis=0)
        falls = self.held_kw is None or (highest_kw < self.held_kw - FALL_KW).any()
        if self.held_kw is not None and now_s < self._may_fall_s:
            falls, highest_kw = False, np.maximum(highest_kw, self.held_kw)
        if self.held_kw is not None and not falls and (highest_kw < self.held_kw + RISE_KW).all():
            return 0
        self.held_kw = highest_kw
        self._may_fall_s = now_s + FALL_EVERY_S if falls else self._may_fall_s
        return -1 if falls else 1

    def lapse(self) -> None:
        """It is stale, or was wrong. What it last showed stays held, and is not learned from."""
        self.readings.forget()
        self._recent.clear()
        self.base_kw = self._uptake = self._bin = None

    def shift(self, step_s: float) -> None:
        self.began_s += step_s
        self._may_fall_s += step_s
        self.readings.read_s += step_s
        self.readings.due_s += step_s
        self._recent = deque((time_s + step_s, base_kw) for time_s, base_kw in self._recent)
        self._base_s, self._uptake, self._bin = self._base_s + step_s, None, None

    def outlook_kw(
        self, given_kw: Floats | None, grid: Grid, is_stale: bool
    ) -> tuple[Floats, Floats] | None:
        """The base load that is expected, and that which the limits are planned with.

        `given_kw` is the forecast, unless that is to be learned. None if nothing is known.
        """
        held_kw, history = self.held_kw, self.history
        if held_kw is None or history is None:
            self.expected_kw = math.nan if given_kw is None else float(given_kw[0].sum())
            return None if given_kw is None else (given_kw, given_kw)
        margin_kw = history.margin_kw()
        if given_kw is None:
            learned_kw = history.forecast_kw(grid)
            forecast_kw = np.where(np.isnan(learned_kw), held_kw, learned_kw)
            margin_kw = FIRST_MARGIN * abs(held_kw.sum()) if margin_kw is None else margin_kw
        else:
            forecast_kw = given_kw if len(held_kw) == 3 else given_kw.sum(axis=1, keepdims=True)
        self.expected_kw, self.margin_kw = float(forecast_kw[0].sum()), float(margin_kw or 0)
        each_kw = self.margin_kw / len(held_kw)
        if is_stale:
            return forecast_kw, np.maximum(held_kw, forecast_kw + each_kw)
        ahead_s = np.maximum(0, np.arange(grid.slots) - 1)[:, None] * grid.slot_s
        lasting = np.clip((FADES_S - ahead_s) / (FADES_S - LASTS_S), 0, 1)
        base_kw = forecast_kw + lasting * (held_kw - forecast_kw[0])
        base_kw[:2] = np.maximum(held_kw, base_kw[:2])
        return base_kw, base_kw + (1 - lasting) * each_kw

    def _add_up(self, base_kw: Floats, now_s: float) -> None:
        """That load has held since the last reading."""
        while self._base_s < now_s and self.history:
            end_s = int(self._base_s // BIN_S + 1) * BIN_S
            sums = self._bin[1] if self._bin and self._bin[0] == end_s else 0
            seconds, self._base_s = min(now_s, end_s) - self._base_s, min(now_s, end_s)
            self._bin = end_s, sums + seconds * np.hstack([1, self.expected_kw, base_kw])
            if end_s <= now_s:
                means = self._bin[1] / self._bin[1][0]
                self.history = self.history.with_bin(end_s, means[2:], means[2:].sum() - means[1])
                self.is_saved = False
