"""Registers that jump, or that count from another origin or in another unit than they say."""

from dataclasses import replace

from valleyfill_client.ocpp.meter import LEAST_INTERVAL_S, Reading
from valleyfill_client.ocpp.quirks.advice import Advice
from valleyfill_client.ocpp.transaction import Transaction

LEAST_TOP_KW = 50.0
"""A charger may give this much, whatever its settings say."""
LEEWAY_KWH = 25.0
"""Time stamps are not to be trusted so far as to doubt a smaller step."""
ROUNDING_KWH = 1.0
"""A meter may start a transaction in whole kWh."""


class Register:
    """Makes a transaction's readings rise from its first register by what the car has drawn."""

    def __init__(self, transaction: Transaction, advice: Advice) -> None:
        self._transaction, self._advice = transaction, advice
        self._last: Reading | None = None
        """The last that was believed, as the charger gave it."""
        self._stray: Reading | None = None
        """One that did not follow from the last: a glitch, unless the next follows from it."""
        self._power_scale = 1.0

    @property
    def said_kwh(self) -> float | None:
        """The register as the charger last gave it."""
        return self._last.register_kwh if self._last else self._transaction.first_register_kwh

    @property
    def drawn_kwh(self) -> float:
        first_kwh = self._transaction.first_register_kwh
        if first_kwh is None or self._last is None:
            return 0.0
        return max(0.0, self._mended_kwh(self._last) - first_kwh)

    def mend(self, reading: Reading) -> Reading:
        believed = reading.register_kwh is not None and self._believes(reading)
        if believed:
            self._last, self._stray = reading, None
        return replace(
            reading,
            power_kw=reading.power_kw and reading.power_kw * self._power_scale,
            register_kwh=self._mended_kwh(reading) if believed else None,
        )

    def _believes(self, reading: Reading) -> bool:
        last, stray = self._last, self._stray
        if last is None:
            self._find_origin(reading)
        elif self._follows(last, reading, LEEWAY_KWH):
            self._compare_with_power(last, reading)
        elif stray and self._follows(stray, reading, ROUNDING_KWH):
            self._go_on(stray, self._mended_kwh(last))
        elif stray and self._follows(stray, reading, ROUNDING_KWH, 1e-3):
            self._go_on(stray, self._mended_kwh(last), 1e-3)
        else:
            self._stray = reading
            return False
        return True

    def _find_origin(self, reading: Reading) -> None:
        transaction, kwh = self._transaction, self._mended_kwh(reading)
        if (first_kwh := transaction.first_register_kwh) is None:
            transaction.first_register_kwh = kwh
            return
        most_kwh = self._most_kwh(reading.stamp_s - transaction.began_s)
        if -min(ROUNDING_KWH, first_kwh / 2) <= kwh - first_kwh <= most_kwh + LEEWAY_KWH:
            return
        if first_kwh > ROUNDING_KWH and -ROUNDING_KWH <= kwh * 1000 - first_kwh <= most_kwh:
            self._go_on(reading, kwh * 1000, 1000)
        elif 0 <= kwh < first_kwh and kwh <= most_kwh + ROUNDING_KWH:  # It counts from 0.
            self._go_on(reading, first_kwh + kwh)
        else:
            self._go_on(reading, first_kwh)

    def _compare_with_power(self, last: Reading, reading: Reading) -> None:
        """Where the two differ about a thousandfold, the one that fits a car is right."""
        interval_s = reading.stamp_s - last.stamp_s
        if interval_s < LEAST_INTERVAL_S or not (last.power_kw and reading.power_kw):
            return
        mean_kw = (self._mended_kwh(reading) - self._mended_kwh(last)) / interval_s * 3600
        low_kw, high_kw = sorted(kw * self._power_scale for kw in (last.power_kw, reading.power_kw))
        if mean_kw > 1 and 500 * high_kw < mean_kw < 2000 * low_kw:
            self._power_scale *= 1000
        elif mean_kw > 1 and 500 * mean_kw < low_kw:
            self._power_scale /= 1000
        elif low_kw > 1 and 500 * mean_kw < low_kw and high_kw < 2000 * mean_kw:
            self._go_on(last, self._mended_kwh(last), 1000)

    def _follows(self, last: Reading, then: Reading, leeway_kwh: float, scale: float = 1) -> bool:
        step_kwh = (self._mended_kwh(then) - self._mended_kwh(last)) * scale
        return 0 <= step_kwh <= self._most_kwh(then.stamp_s - last.stamp_s) + leeway_kwh

    def _go_on(self, reading: Reading, kwh: float, scale: float = 1) -> None:
        """From now on, this reading stands for this much."""
        self._transaction.register_scale *= scale
        self._transaction.register_shift_kwh += kwh - self._mended_kwh(reading)
        if scale != 1:
            self._advice.give(
                "unit", "mixes up Wh and kWh. That is allowed for; check its meter's settings"
            )

    def _mended_kwh(self, reading: Reading) -> float:
        scaled_kwh = (reading.register_kwh or 0) * self._transaction.register_scale
        return scaled_kwh + self._transaction.register_shift_kwh

    def _most_kwh(self, interval_s: float) -> float:
        top_kw = max(LEAST_TOP_KW, 2 * self._transaction.supply.power_kw)
        return top_kw * max(0, interval_s) / 3600
