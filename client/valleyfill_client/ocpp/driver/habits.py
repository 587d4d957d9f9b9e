"""The usual departure and energy of cards and connectors, as their drivers gave them."""

import asyncio
import hmac
import secrets
from dataclasses import asdict, dataclass, replace
from datetime import time
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from valleyfill_client.ocpp.driver.files import Format
from valleyfill_client.ocpp.settings import ChargerSettings
from valleyfill_client.ocpp.transaction import Transaction
from valleyfill_core.request import MAX_ENERGY_KWH

FILE_NAME = "habits.json"
FORMAT = Format("valleyfill-habits", 1)
MOST_HABITS = 20_000
"""Beyond this, the one that was given longest ago is forgotten."""


@dataclass(frozen=True, slots=True)
class Habit:
    energy_kwh: float
    departure: str
    """As 07:30, by the clocks of the zone, so that it follows summer time."""
    zone: str

    def __post_init__(self) -> None:
        if not 0 <= self.energy_kwh <= MAX_ENERGY_KWH:
            raise ValueError(f"{self.energy_kwh} kWh is no energy")
        self.time_of_day()

    def time_of_day(self) -> time:
        return time.fromisoformat(self.departure).replace(tzinfo=ZoneInfo(self.zone))


class Habits:
    def __init__(self, folder: Path) -> None:
        self._path = folder / FILE_NAME
        self._salt, self._habits = FORMAT.read(self._path, _parse) or (secrets.token_bytes(16), {})
        self._writing = asyncio.Lock()

    def keys(self, ev_id: str, card: str | None, settings: ChargerSettings) -> dict[str, str]:
        """Those that count here, by kind, the one that prevails first."""
        keys = {}
        if card and card != settings.remote_start:  # The bridge's own card is nobody's.
            name = card.casefold().encode(errors="replace")  # In OCPP, case does not count.
            keys["card"] = "card:" + hmac.digest(self._salt, name, "sha256").hex()
        return keys | {"connector": f"connector:{ev_id}"}

    def get(self, key: str) -> Habit | None:
        return self._habits.get(key)

    def usual(self, transaction: Transaction, settings: ChargerSettings) -> ChargerSettings:
        """The charger's settings, as they are for this car."""
        for key in self.keys(transaction.ev_id, transaction.card, settings).values():
            if habit := self.get(key):
                return replace(settings, energy_kwh=habit.energy_kwh, departure=habit.time_of_day())
        return settings

    async def put(self, key: str, habit: Habit | None) -> None:
        """None forgets. Raises `StateFileError` if it can't be stored, and then changes nothing."""
        async with self._writing:
            kept = [each for each in self._habits.items() if each[0] != key]
            habits = dict([*kept, (key, habit)][-MOST_HABITS:] if habit else kept)
            await asyncio.to_thread(self._write, habits)
            self._habits = habits

    def _write(self, habits: dict[str, Habit]) -> None:
        records = {key: asdict(habit) for key, habit in habits.items()}
        FORMAT.write(self._path, {"salt": self._salt.hex(), "habits": records})


def _parse(state: dict[str, Any]) -> tuple[bytes, dict[str, Habit]]:
    habits = {key: Habit(**record) for key, record in state["habits"].items()}
    return bytes.fromhex(state["salt"]), habits
