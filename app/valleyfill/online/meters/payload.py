"""From what a meter sends to kW."""

import json
import re
from collections.abc import Iterator

from valleyfill.inputs import Meter
from valleyfill.inputs.wording import quote
from valleyfill.online.meters.access import MeterFault

MAX_BYTES = 1_000_000
MAX_KW = 1e6
"""Beyond this is a device's code for a failure, such as 2³² - 1 watts."""

_NUMBER = re.compile(r"([-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?)\s*(k?W|A)?", re.ASCII)
_INDEX = re.compile(r"\[(\d{1,9})\]|(\d{1,9})", re.ASCII)


def reading_kw(payload: bytes, meter: Meter, voltage_v: float) -> list[float]:
    """One number or three, or a `MeterFault`."""
    if len(payload) > MAX_BYTES:
        raise MeterFault(f"it sent more than {MAX_BYTES:,} bytes")
    text = payload.decode("utf-8-sig", "replace").strip("\0 \t\r\n")
    try:
        document = json.loads(text, parse_int=str, parse_float=str)
    except (ValueError, RecursionError):
        document = text
    values = [document]
    if isinstance(document, dict | list):
        if not meter.fields:
            raise MeterFault("it sent JSON; name the field after a #, as in #grid.power")
        values = [_field(document, path.strip()) for path in meter.fields]
    elif meter.fields:
        raise MeterFault("it sent no JSON with fields")
    kw_each = {"W": 0.001, "kW": 1.0, "A": voltage_v / 1000}[meter.unit]
    return [_kw(value, meter.unit, kw_each) for value in values]


def _kw(value: object, unit: str, kw_each: float) -> float:
    if isinstance(value, str) and (match := _NUMBER.fullmatch(value.strip().replace("−", "-"))):
        if match[2] not in (None, unit):
            raise MeterFault(f"it sent {match[2]}, but its unit is given as {unit}")
        if abs(kw := float(match[1].replace(",", ".")) * kw_each) <= MAX_KW:
            return kw
    raise MeterFault("it sent something that is no number, or none that a load can be")


def _field(document: object, path: str) -> object:
    for value in _found(document, path):
        return value
    raise MeterFault(f"it sent JSON without the field {quote(path)}")


def _found(node: object, path: str) -> Iterator[object]:
    """A key may have dots itself, so the document decides where the path divides."""
    steps: list[tuple[str, object]] = []
    if isinstance(node, dict):
        steps = [(key, node[key]) for key in sorted(filter(path.startswith, node), reverse=True)]
    elif isinstance(node, list) and (match := _INDEX.match(path)):
        index = int(match[1] or match[2])
        steps = [(match[0], child) for child in node[index : index + 1]]
    for step, child in steps:
        if not (rest := path.removeprefix(step)):
            yield child
        elif step and rest[0] in ".[":
            yield from _found(child, rest.removeprefix("."))
