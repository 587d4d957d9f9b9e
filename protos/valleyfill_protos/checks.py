"""Take numbers from the wire, and raise `ProtocolError` for those that make no sense."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from valleyfill_protos import limits
from valleyfill_protos.messages import Floats, Ints, OverLimitError, ProtocolError

_Number = TypeVar("_Number", np.int64, np.float64)


def check(condition: object, fault: str) -> None:
    if not condition:
        raise ProtocolError(fault)


def within(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise OverLimitError(f"{count:,} {what}; the limit is {limit:,}")


def time(time_s: float) -> float:
    if not 0 <= time_s <= limits.MAX_TIME_S:
        raise ProtocolError("a time is not finite or out of range")
    return time_s


def array(values: Sequence[float], kind: type[_Number]) -> NDArray[_Number]:
    """Protobuf's own conversion is ten times as fast on many values, and slower on a few."""
    return np.array(values if len(values) > 50 else values[:], kind)


def between(values: Ints | Floats, least: float, most: float) -> bool:
    if len(values) == 1:
        return bool(least <= values.item() <= most)
    if not len(values):
        return True
    return bool(least <= values[values.argmin()] and values[values.argmax()] <= most)


def slots(values: Sequence[int], name: str) -> Ints:
    taken = array(values, np.int64)
    if len(taken) > limits.MAX_EVS_PER_GATEWAY or not between(taken, -2, limits.MAX_SLOTS - 1):
        within(len(taken), limits.MAX_EVS_PER_GATEWAY, f"entries in {name}")
        raise ProtocolError(f"{name} holds a slot that is off the grid")
    return taken


def finite(values: Sequence[float], name: str) -> Floats:
    taken = array(values, np.float64)
    check(between(taken, -limits.MAX_SIGNAL, limits.MAX_SIGNAL), f"{name} is not finite")
    taken.flags.writeable = False
    return taken


def per_slot(values: Sequence[float], name: str, slots: int) -> Floats:
    check(len(values) == slots, f"{name} does not have one entry for each slot")
    return finite(values, name)
