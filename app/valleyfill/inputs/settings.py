"""The facts that a file may lack, as the user's flags give them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import tzinfo
from typing import Literal

from valleyfill.errors import InputError
from valleyfill_core.request import MAX_POWER_KW

DateOrder = Literal["dmy", "mdy"]
Labels = Literal["start", "end"]


@dataclass(frozen=True)
class TimeOptions:
    """`--tz` and `--date-order`. What a file itself says comes first."""

    zone: tzinfo | None = None
    date_order: DateOrder | None = None


@dataclass(frozen=True)
class BaseOptions:
    """`--base-column`, `--base-unit`, `--base-scale` and `--base-labels`."""

    column: str | None = None
    unit: str | None = None
    scale: float = 1.0
    labels: Labels | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.scale < math.inf:
            raise InputError(f"--base-scale must be 0 or more, not {self.scale:g}")


@dataclass(frozen=True)
class FleetOptions:
    """`--fleet-column FIELD=HEADER` and `--power-kw`."""

    columns: Mapping[str, str] = field(default_factory=dict)
    power_kw: float | None = None

    def __post_init__(self) -> None:
        if self.power_kw is not None and not 0.001 <= self.power_kw <= MAX_POWER_KW:
            raise InputError(
                f"--power-kw must be 0.001 to {MAX_POWER_KW:,.0f}, not {self.power_kw:g}"
            )
