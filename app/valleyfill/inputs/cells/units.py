"""Units of power and energy, and how headers spell them."""

import re
from dataclasses import dataclass


@dataclass(frozen=True)
class Unit:
    name: str
    kilo: float
    """How many kW or kWh one of it is."""

    @property
    def is_energy(self) -> bool:
        return self.name.endswith("h")


UNITS = {
    f"{prefix}{base}".lower(): Unit(prefix + base, kilo)
    for prefix, kilo in (("", 1e-3), ("k", 1.0), ("M", 1e3), ("G", 1e6))
    for base in ("W", "Wh")
}
KW, KWH = UNITS["kw"], UNITS["kwh"]

_UNIT = re.compile(
    r"(?<![a-z])(k|m|g|kilo|mega|giga|) ?w(?:atts?)?([ ·-]?h(?:ours?|rs?)?)?"
    r"( ?/ ?h(?:our)?)?(?![a-z/])"
    r"|(?<![a-z])(k|m|g|(?=wh))w(h?)(?=/)(?!/m[2²])"
)
# In camel case a unit needs no space around it: kWhDelivered, loadMW.
_CAMEL_UNIT = re.compile(r"((?:k|K|M|G)W(?:[hH]r?)?|Wh|K(?:wh?))(?![a-z])")


def spaced(text: str) -> str:
    """The text with camel case and units set apart: `kWhDelivered` becomes `kWh Delivered`."""
    if text.isupper():
        return text
    pieces = _CAMEL_UNIT.split(text)
    pieces[::2] = (
        re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", piece) for piece in pieces[::2]
    )
    return re.sub(r" */ *", "/", " ".join(filter(None, pieces)))


def unit_in(text: str) -> Unit | None:
    """The unit that a text names. One in brackets comes first: `Load of 5 MW site (kW)`."""
    for part in (*re.findall(r"[(\[](.*?)[)\]]", text), text):
        if matches := list(_UNIT.finditer(spaced(part).lower())):
            prefix, hours, per_hour, rate_prefix, rate_hours = matches[-1].groups("")
            energy = (hours or rate_hours) and not per_hour
            return UNITS[(prefix or rate_prefix)[:1] + ("wh" if energy else "w")]
    return None
