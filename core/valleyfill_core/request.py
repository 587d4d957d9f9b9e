"""What a driver asks for. A request stays on the EV's side; only its shape is ever sent."""

import math
from dataclasses import MISSING, dataclass, fields
from datetime import datetime
from operator import attrgetter

MAX_POWER_KW = 10_000.0
MAX_ENERGY_KWH = 100_000.0
MAX_ID_BYTES = 128
THROTTLE_RANGES = {
    "min_power_kw": (0, MAX_POWER_KW),
    "power_step_kw": (0, MAX_POWER_KW),
    "max_pauses": (0, 1_000_000),
    "first_kwh": (0, MAX_ENERGY_KWH),
    "finish_early": (0, 1),
    "priority": (0.001, 1000),
}
_THROTTLING, _UNTHROTTLED = attrgetter(*THROTTLE_RANGES), (None, 0, 0, 0, 0, 1)


@dataclass(frozen=True, slots=True)
class Curve:
    """A measured charge: the mean power in each step of `step_s` seconds, from its start."""

    power_kw: tuple[float, ...]
    step_s: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "power_kw", tuple(map(float, self.power_kw)))
        if not 0 < self.step_s < math.inf:
            raise ValueError(f"a curve's step must be above 0 s, not {self.step_s}")
        if not all(0 <= power <= MAX_POWER_KW for power in self.power_kw):
            raise ValueError(f"a curve's power must lie between 0 and {MAX_POWER_KW:,.0f} kW")
        if max(self.power_kw, default=0) < 0.001:
            raise ValueError("a curve must draw some power")

    @property
    def energy_kwh(self) -> float:
        return math.fsum(self.power_kw) * self.step_s / 3600


@dataclass(frozen=True, slots=True)
class Request:
    """One EV's stay. It draws `power_kw` without a break until it has `energy_kwh`.

    With a `curve` it follows that instead, capped at `power_kw`. `start_delay_s` is the most by
    which its charger may put off a start.

    With `min_power_kw` it is throttled: it draws anything from that to `power_kw`, or nothing.
    The five fields after that one count only then, and the two before it are dropped.

    Raises `ValueError` for a request that can't be used.
    """

    ev_id: str
    plug_in: datetime
    deadline: datetime
    energy_kwh: float
    power_kw: float
    curve: Curve | None = None
    start_delay_s: float = 0.0
    min_power_kw: float | None = None
    power_step_kw: float = 0.0
    """Each power is a multiple of this, or is `power_kw`."""
    max_pauses: int = 0
    first_kwh: float = 0.0
    """This much is wanted as soon as can be."""
    finish_early: float = 0.0
    """This share of the stay, at its end, is only for energy that does not fit before."""
    priority: float = 1.0
    """When energy is scarce, what it misses weighs this much."""
    circuit: str | None = None
    phases: str | None = None
    """The grid's lines that it draws from, such as L2. These two count only on a network."""

    def __post_init__(self) -> None:
        if not 0 < len(self.ev_id.encode()) <= MAX_ID_BYTES:
            raise ValueError(f"the id must be 1 to {MAX_ID_BYTES} bytes long")
        for name, time in (("plug-in time", self.plug_in), ("deadline", self.deadline)):
            if time.utcoffset() is None:
                raise ValueError(f"the {name} has no time zone")
            if not 1970 <= time.year < 9000:
                raise ValueError(f"the {name} is in the year {time.year}")
        # Python compares two times of one zone by the wall clock, which a clock change repeats.
        if self.deadline.timestamp() < self.plug_in.timestamp():
            raise ValueError("the deadline lies before the plug-in time")
        if not 0 <= self.energy_kwh <= MAX_ENERGY_KWH:
            raise ValueError(
                f"the energy must be 0 to {MAX_ENERGY_KWH:,.0f} kWh, not {self.energy_kwh:g}"
            )
        if not 0.001 <= self.power_kw <= MAX_POWER_KW:
            raise ValueError(
                f"the power must be 0.001 to {MAX_POWER_KW:,.0f} kW, not {self.power_kw:g}"
            )
        if not 0 <= self.start_delay_s <= 3600:
            raise ValueError(f"the start delay must be 0 to 3,600 s, not {self.start_delay_s:g}")
        if (values := _THROTTLING(self)) != _UNTHROTTLED:
            for name, value in zip(THROTTLE_RANGES, values, strict=True):
                check_throttling(name, value or 0)
        if self.min_power_kw is not None and (self.curve or self.start_delay_s):
            object.__setattr__(self, "curve", None)
            object.__setattr__(self, "start_delay_s", 0.0)

    def __reduce__(self) -> tuple[object, ...]:
        """Fleets travel to worker processes, and a dataclass's own pickling is slow."""
        values = _FIELDS(self)
        return type(self), values[:_REQUIRED] if values[_REQUIRED:] == _DEFAULTS else values


_FIELDS = attrgetter(*Request.__match_args__)
_DEFAULTS = tuple(each.default for each in fields(Request) if each.default is not MISSING)
_REQUIRED = len(Request.__match_args__) - len(_DEFAULTS)


def check_throttling(name: str, value: float) -> None:
    least, most = THROTTLE_RANGES[name]
    if not least <= value <= most:
        raise ValueError(f"{name} must be {least:,g} to {most:,.0f}, not {value:g}")
    if name == "max_pauses" and value != int(value):
        raise ValueError(f"{name} must be a whole number, not {value:g}")
