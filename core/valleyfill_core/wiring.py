"""Where an EV is connected: to which circuit, and to which of the grid's lines."""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

PHASES = ("", "L1", "L2", "L3", "L1L2", "L1L3", "L2L3", "L1L2L3", "L1-L2", "L1-L3", "L2-L3")
"""Every way to draw from three lines. The first is for an EV of which that is not known."""


class Place(NamedTuple):
    """Either may be empty, for not said."""

    circuit: str = ""
    phases: str = ""


@lru_cache(maxsize=256)
def phases_of(text: str) -> str:
    """As `PHASES` spells it, whatever its case and order, or `ValueError`."""
    plain = "".join(text.upper().split())
    phases = ("-" * ("-" in plain)).join(sorted(re.findall(r"L[123]", plain)))
    if phases not in PHASES or sorted(phases) != sorted(plain):
        raise ValueError(
            f"the phases {text[:40]!r} are not lines such as L2, L1L2L3 or, between two, L1-L2"
        )
    return phases


def rule_for(ev_id: str, wiring: Mapping[str, Place]) -> str | None:
    """The key that is this id, or else its longest prefix with a star."""
    if not wiring:
        return None
    prefixes = (f"{ev_id[:length]}*" for length in range(len(ev_id), -1, -1))
    return ev_id if ev_id in wiring else next((key for key in prefixes if key in wiring), None)


def wired(ev_id: str, said: Place, wiring: Mapping[str, Place]) -> Place:
    """The wiring prevails over what the EV says, as far as it says anything."""
    rule = Place() if (key := rule_for(ev_id, wiring)) is None else wiring[key]
    return Place(rule.circuit or said.circuit, rule.phases or said.phases)
