"""The `Operator` service: the status, and new forecasts."""

import logging
import math
from collections import Counter

import grpc
import numpy as np

from valleyfill_core.series import Series
from valleyfill_protos.limits import MAX_TIME_S
from valleyfill_protos.v1 import operator_pb2 as pb
from valleyfill_protos.v1.operator_pb2_grpc import OperatorServicer
from valleyfill_server.machine.forecast import PARTS, Part
from valleyfill_server.monitor.monitor import Monitor
from valleyfill_server.rpc.rights import rights_of
from valleyfill_server.rpc.streams import Context

log = logging.getLogger(__name__)

SERVICE = pb.DESCRIPTOR.services_by_name["Operator"].full_name
MAX_VALUES = 110_000
"""In one series: a year at five-minute steps."""


class Operator(OperatorServicer):
    """Its refusals are added to `counts`."""

    def __init__(self, monitor: Monitor, tls: bool, counts: Counter[str]) -> None:
        self._monitor, self._driver, self._tls, self._counts = monitor, monitor.driver, tls, counts

    async def GetStatus(self, request: pb.GetStatusRequest, context: Context) -> pb.Status:
        await self._admit(context)
        status = await self._monitor.status()
        curtailed_evs, lacking_kwh = status.curtailed or (None, None)
        survey = status.survey
        return pb.Status(
            live=status.live,
            phase=status.phase,
            gateways=status.gateways,
            evs=status.evs,
            unacknowledged=status.unacknowledged,
            unacknowledged_ids=status.unacknowledged_ids,
            round=status.round,
            peak_kw=status.peak_kw,
            objective=status.objective,
            lower_bound=status.lower_bound,
            certified_gap=status.certified_gap,
            warnings=status.warnings.values(),
            curtailed_evs=curtailed_evs,
            lacking_kwh=lacking_kwh,
            circuits=[pb.CircuitLoad(**each) for each in (survey.circuits if survey else ())],
            held_back=[pb.Hold(**each) for each in (survey.held_back if survey else ())],
            meters=[pb.MeterReading(**meter._asdict()) for meter in status.meters],
        )

    async def SetForecast(
        self, request: pb.SetForecastRequest, context: Context
    ) -> pb.SetForecastResponse:
        await self._admit(context)
        driver = self._driver
        if not driver.transformer.settings.live:
            cause = "this transformer plans one fixed horizon, whose forecast can't change"
            await self._refuse(context, grpc.StatusCode.FAILED_PRECONDITION, cause)
        if fault := driver.faults.get("store"):
            await self._refuse(context, grpc.StatusCode.UNAVAILABLE, f"nothing changed: {fault}")
        try:
            parts = _parts(request, driver.clock())
            driver.transformer.set_ordered(parts, driver.clock())
        except ValueError as error:
            await self._refuse(context, grpc.StatusCode.INVALID_ARGUMENT, str(error))
        fields = {"peer": context.peer(), "parts": list(parts)}
        log.info(
            "%s set the forecast: %s", context.peer(), ", ".join(parts), extra={"fields": fields}
        )
        driver.turn()  # Which stores it.
        driver.wake()
        if fault := driver.faults.get("store"):
            cause = f"the forecast is in use, but is not yet stored: {fault}"
            await context.abort(grpc.StatusCode.UNAVAILABLE, cause)
        return pb.SetForecastResponse()

    async def _admit(self, context: Context) -> None:
        if not rights_of(context, self._tls).operator:
            cause = "this certificate may not operate the server"
            await self._refuse(context, grpc.StatusCode.PERMISSION_DENIED, cause)

    async def _refuse(self, context: Context, code: grpc.StatusCode, cause: str) -> None:
        self._counts["refusals"] += 1
        log.warning("refused %s: %s", context.peer(), cause)
        await context.abort(code, cause)


def _parts(request: pb.SetForecastRequest, now_s: float) -> dict[Part, tuple[Series, float]]:
    sent = {part: getattr(request, part) for part in PARTS if request.HasField(part)}
    if not sent:
        raise ValueError(f"give at least one of {', '.join(PARTS)}")
    return {part: (_series(part, s), _until_s(part, s, now_s)) for part, s in sent.items()}


def _until_s(part: Part, series: pb.Series, now_s: float) -> float:
    if not series.HasField("until_s"):
        return math.inf
    if not max(series.start_s, now_s) < series.until_s <= MAX_TIME_S:
        raise ValueError(f"{part}.until_s must be in Unix seconds, after start_s and still to come")
    return series.until_s


def _series(part: Part, series: pb.Series) -> Series:
    start_s, step_s, count = series.start_s, series.step_s, len(series.values)
    if not 0 < count <= MAX_VALUES:
        raise ValueError(f"{part} has {count:,} values; it needs 1 to {MAX_VALUES:,}")
    if not step_s >= 1:
        raise ValueError(f"{part}.step_s must be 1 or more")
    if not (start_s > 0 and start_s + count * step_s <= MAX_TIME_S):
        raise ValueError(f"{part}.start_s and step_s must give times in Unix seconds")
    values = np.array(series.values)
    if not np.isfinite(values).all():
        raise ValueError(f"{part} has a value that is not finite")
    return Series(start_s + step_s * np.arange(count + 1.0), values)
