"""The facts that a file may lack, as the user's flags give them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import tzinfo
from typing import Any, Literal

from valleyfill.errors import InputError
from valleyfill_core.request import MAX_POWER_KW, THROTTLE_RANGES, check_throttling

DateOrder = Literal["dmy", "mdy"]
Labels = Literal["start", "end"]


@dataclass(frozen=True)
class TimeOptions:
    """`--tz` and `--date-order`. What a file itself says comes first."""

    zone: tzinfo | None = None
    date_order: DateOrder | None = None


@dataclass(frozen=True)
class BaseOptions:
    """The flags that begin with `--base-`, or for prices those that begin with `--price-`."""

    column: str | None = None
    unit: str | None = None
    scale: float = 1.0
    labels: Labels | None = None
    where: tuple[tuple[str, str], ...] = ()
    """A header, and a value that a row must have under it."""
    add: tuple[str, ...] = ()
    subtract: tuple[str, ...] = ()
    cumulative: bool | None = None
    zone: tzinfo | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.scale < math.inf:
            raise InputError(f"--base-scale must be 0 or more, not {self.scale:g}")


@dataclass(frozen=True)
class FleetOptions:
    """`--fleet-column FIELD=HEADER`, `--power-kw`, and the flags for throttled EVs by field."""

    columns: Mapping[str, str] = field(default_factory=dict)
    power_kw: float | None = None
    throttling: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.power_kw is not None and not 0.001 <= self.power_kw <= MAX_POWER_KW:
            raise InputError(
                f"--power-kw must be 0.001 to {MAX_POWER_KW:,.0f}, not {self.power_kw:g}"
            )
        for name, value in self.throttling.items():
            try:
                check_throttling(name, value)
            except ValueError as error:
                raise InputError(str(error).replace(name, _flag(name))) from None

    def unused_throttling(self) -> list[str]:
        """The warning for a fleet in which no EV is throttled, if these flags expect one."""
        flags = [_flag(name) for name in self.throttling]
        flags += [f"--fleet-column {name}" for name in self.columns if name in THROTTLE_RANGES]
        text = f"no EV is throttled, so nothing comes of {', '.join(flags)}; add --min-power-kw"
        return [text] if flags else []


def request_keywords(throttling: Mapping[str, float]) -> dict[str, Any]:
    """Checked values as `Request` takes them. Without a least power, the others are ignored."""
    if "min_power_kw" not in throttling:
        return {}
    return {**throttling, "max_pauses": int(throttling.get("max_pauses", 0))}


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
