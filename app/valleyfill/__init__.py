"""EVs and their transformer agree on start times that fill the night's valley."""

from importlib import import_module
from typing import TYPE_CHECKING

from valleyfill_client.plan import Plan, Status
from valleyfill_core import Cost, Curve, Request

if TYPE_CHECKING:
    from valleyfill.planning import Schedule, plan

__all__ = ["Cost", "Curve", "Plan", "Request", "Schedule", "Status", "plan"]


def __getattr__(name: str) -> object:
    """Load the planner, and scipy with it, only on use: client processes start without them."""
    if name in __all__:
        return getattr(import_module("valleyfill.planning"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
