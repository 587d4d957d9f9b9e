"""The maths of valleyfill. It does no I/O and knows no clock, timeout or dropout."""

from valleyfill_core.cost import Cost
from valleyfill_core.request import Curve, Request

__all__ = ["Cost", "Curve", "Request"]
