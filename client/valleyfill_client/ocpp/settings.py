"""What the operator knows of each charger, and the TOML file that says it."""

import codecs
import json
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, time, timedelta, tzinfo
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

from valleyfill_client.ocpp.supply import Supply, Unit
from valleyfill_core.request import MAX_ENERGY_KWH, MAX_POWER_KW
from valleyfill_core.wiring import phases_of

MOST_ON_ONE_PHASE_A = 32.5
"""Where the phases are not given, more than this (7.4 kW at 230 V) is taken to need three."""

VERSIONS = ("2.0.1", "1.6")
"""Of OCPP, the preferred one first."""
OWN_CARD = "valleyfill"
MAX_CARD_LENGTH = 20
FIRST_KWH, FINISH_EARLY = 3.0, 0.25
"""For throttled cars, since drivers often leave before the time that they gave."""

_RANGES = {
    "energy_kwh": (0, MAX_ENERGY_KWH),
    "power_kw": (0.1, MAX_POWER_KW),
    "voltage_v": (100, 1000),
    "random_delay_s": (0, 3600),
    "safe_current_a": (6, 1000),
    "first_kwh": (0, MAX_ENERGY_KWH),
    "finish_early": (0, 1),
}
_COUNTS = ("max_pauses", "stack_level", "default_stack_level")
_CHOICES: dict[str, tuple[object, ...]] = {
    "rate_unit": ("A", "W"),
    "profile_kind": ("Absolute", "Relative"),
    "ask_limit": (True, False),
}
_KEYS = [
    *_RANGES,
    *_COUNTS,
    *_CHOICES,
    "phases",
    "circuit",
    "departure",
    "password",
    "version",
    "remote_start",
]


@dataclass(frozen=True, slots=True)
class ChargerSettings:
    energy_kwh: float
    power_kw: float
    stay_hours: float
    phases: int | None = None
    voltage_v: float = 230.0
    departure: time | None = None
    """With its zone. It takes the place of `stay_hours`."""
    random_delay_s: float = 0.0
    password: str | None = field(default=None, repr=False)
    circuit: str | None = None
    lines: str | None = None
    """The grid's lines that it draws from, such as L2. `phases` then counts them."""
    version: str | None = None
    """The only one that it may speak."""
    remote_start: str | None = None
    """The card with which to start a car that is plugged in, and that nobody else starts."""
    throttle: bool = False
    safe_current_a: float = 6.0
    max_pauses: int = 3
    first_kwh: float = FIRST_KWH
    finish_early: float = FINISH_EARLY
    ask_limit: bool = True
    rate_unit: Unit | None = None
    profile_kind: str | None = None
    stack_level: int | None = None
    default_stack_level: int | None = None
    """These four are learned where they are not given."""

    @property
    def supply(self) -> Supply:
        current_a = self.power_kw * 1000 / self.voltage_v
        phases = self.phases or (1 if current_a <= MOST_ON_ONE_PHASE_A else 3)
        return Supply.alternating(current_a / phases, phases, self.voltage_v)

    def deadline(self, plug_in: datetime) -> datetime:
        if self.departure is None:
            return plug_in + timedelta(hours=self.stay_hours)
        today = plug_in.astimezone(self.departure.tzinfo).date()
        days = (datetime.combine(today + timedelta(days), self.departure) for days in (0, 1))
        return next(day.astimezone(UTC) for day in days if day.timestamp() > plug_in.timestamp())


@dataclass(frozen=True, slots=True)
class Site:
    defaults: ChargerSettings
    listed: Mapping[str, ChargerSettings] = field(default_factory=dict)

    def __getitem__(self, charger_id: str) -> ChargerSettings:
        return self.listed.get(charger_id, self.defaults)

    @property
    def has_passwords(self) -> bool:
        return any(charger.password for charger in self.listed.values())


def read_site(path: Path, defaults: ChargerSettings) -> Site:
    """Raises `ValueError` with the place and the cause."""
    try:
        document = tomllib.loads(_decode(path.read_bytes()))
        zone = _zone(document.pop("tz")) if "tz" in document else None
        tables = document.pop("chargers", {})
        if document or not isinstance(tables, dict):
            stray = next(iter(document), "chargers")
            raise ValueError(f"expected tz and tables such as [chargers.garage], not {stray!r}")
        if not tables:  # Else a file cut short would silently drop every password.
            raise ValueError("it has no table such as [chargers.garage]")
        listed = {name: _charger(name, table, zone, defaults) for name, table in tables.items()}
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return Site(defaults, listed)


def _decode(data: bytes) -> str:
    """TOML is UTF-8, but editors on Windows add a byte-order mark or save UTF-16."""
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return data.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not UTF-8; save the file as UTF-8") from None


def _zone(name: object) -> tzinfo:
    if not isinstance(name, str) or name not in available_timezones() - {"localtime"}:
        raise ValueError(f'tz must be a time zone such as "Europe/Oslo", not {name!r}')
    return ZoneInfo(name)


def _charger(
    name: str, table: object, zone: tzinfo | None, defaults: ChargerSettings
) -> ChargerSettings:
    try:
        if not isinstance(table, dict):
            raise ValueError("it must be a table, such as [chargers.garage]")
        values = {key: _value(key, table[key], zone) for key in table}
        if isinstance(lines := values.get("phases"), str):
            values |= {"lines": lines, "phases": 1 if "-" in lines else lines.count("L")}
        return replace(defaults, **values)
    except ValueError as error:
        raise ValueError(f"charger {name!r}: {error}") from None


def _value(key: str, value: Any, zone: tzinfo | None) -> Any:
    if key not in _KEYS:
        raise ValueError(f"{key!r} is not one of {', '.join(_KEYS)}")
    if key == "departure":
        return _departure(value, zone)
    if key == "remote_start":
        return _card(value)
    if key in ("password", "circuit"):
        if not (isinstance(value, str) and value):
            raise ValueError(f"{key} must be text in quotes, and not empty")
    elif key == "version":
        if (value := str(value)) not in VERSIONS:
            raise ValueError(f'version must be "1.6" or "2.0.1", not {value!r}')
    elif key in _CHOICES:
        if value not in _CHOICES[key]:
            choices = " or ".join(map(json.dumps, _CHOICES[key]))
            raise ValueError(f"{key} must be {choices}, not {value!r}")
    elif key in _COUNTS:
        if type(value) is not int or not 0 <= value <= 1000:
            raise ValueError(f"{key} must be a whole number from 0 to 1000, not {value!r}")
    elif key == "phases":
        if isinstance(value, str):
            return phases_of(value)
        if type(value) is not int or not 1 <= value <= 3:
            raise ValueError(f'phases must be 1, 2 or 3, or lines such as "L2", not {value!r}')
    else:
        least, most = _RANGES[key]
        if type(value) not in (int, float) or not least <= value <= most:
            raise ValueError(f"{key} must be a number from {least:g} to {most:g}, not {value!r}")
    return value


def _card(value: object) -> str | None:
    if isinstance(value, bool):
        return OWN_CARD if value else None
    if isinstance(value, str) and 0 < len(value) <= MAX_CARD_LENGTH:
        return value
    raise ValueError(
        f"remote_start must be true, false or a card's id of up to {MAX_CARD_LENGTH} characters"
    )


def _departure(value: object, zone: tzinfo | None) -> time:
    if zone is None:
        raise ValueError('departure needs a zone: put a line such as tz = "Europe/Oslo" on top')
    try:
        hour, minute, *second = map(int, str(value).split(":", 2))
        return time(hour, minute, sum(second), tzinfo=zone)
    except (ValueError, OverflowError):
        raise ValueError(f'departure must be a time such as "07:00", not {value!r}') from None
