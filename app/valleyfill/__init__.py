"""EVs and their transformer agree on when to charge, and so fill the night's valley."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from valleyfill.offline.planning import Schedule, plan
    from valleyfill_client import Plan, Status
    from valleyfill_core import Cost, Curve, Request

_HOMES = {
    **dict.fromkeys(["Schedule", "plan"], "valleyfill.offline.planning"),
    **dict.fromkeys(["Plan", "Status"], "valleyfill_client"),
    **dict.fromkeys(["Cost", "Curve", "Request"], "valleyfill_core"),
}
__all__ = ["Cost", "Curve", "Plan", "Request", "Schedule", "Status", "plan"]


def __getattr__(name: str) -> object:
    """Import on use, so that client processes start without scipy and `--help` without numpy."""
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
