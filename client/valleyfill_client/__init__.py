"""The EV side of valleyfill, for embedding in a charger gateway. See docs/reference/client.md."""

from valleyfill_client.errors import (
    ClosedError,
    GatewayError,
    OutsideHorizonError,
    RefusedError,
    StateFileError,
    SupersededError,
)
from valleyfill_client.gateway import Ev, Gateway, connect
from valleyfill_client.plan import Origin, Plan, Status
from valleyfill_core import Curve, Request

__all__ = [
    "ClosedError",
    "Curve",
    "Ev",
    "Gateway",
    "GatewayError",
    "Origin",
    "OutsideHorizonError",
    "Plan",
    "RefusedError",
    "Request",
    "StateFileError",
    "Status",
    "SupersededError",
    "connect",
]
