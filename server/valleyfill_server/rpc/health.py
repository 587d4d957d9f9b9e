"""gRPC's standard health service. The library's own holds a value; this one asks the driver."""

import asyncio
from collections.abc import Collection
from typing import Any

import grpc
from grpc_health.v1.health_pb2 import (
    DESCRIPTOR,
    HealthCheckRequest,
    HealthCheckResponse,
    HealthListRequest,
    HealthListResponse,
)

from valleyfill_server.driver import Driver
from valleyfill_server.rpc.streams import Context

SERVICE: str = DESCRIPTOR.services_by_name["Health"].full_name
WATCH_EVERY_S = 0.2


class Health:
    def __init__(self, driver: Driver, services: Collection[str]) -> None:
        self._driver, self._services = driver, {"", *services}

    def handler(self) -> grpc.GenericRpcHandler:
        codec = HealthCheckRequest.FromString, HealthCheckResponse.SerializeToString
        methods: dict[str, grpc.RpcMethodHandler[Any, Any]] = {
            "Check": grpc.unary_unary_rpc_method_handler(self._check, *codec),
            "List": grpc.unary_unary_rpc_method_handler(
                self._list, HealthListRequest.FromString, HealthListResponse.SerializeToString
            ),
            "Watch": grpc.unary_stream_rpc_method_handler(self._watch, *codec),
        }
        return grpc.method_handlers_generic_handler(SERVICE, methods)

    async def _check(self, request: HealthCheckRequest, context: Context) -> HealthCheckResponse:
        if request.service not in self._services:
            await context.abort(grpc.StatusCode.NOT_FOUND, "no such service")
        return self._health(request.service)

    async def _list(self, _: HealthListRequest, __: Context) -> HealthListResponse:
        return HealthListResponse(statuses={name: self._health(name) for name in self._services})

    async def _watch(self, request: HealthCheckRequest, context: Context) -> None:
        """It ends with the driver, so that a watcher does not hold up the drain."""
        told = None
        while True:
            ended, health = self._has_ended(), self._health(request.service)
            if health != told:
                await context.write(told := health)
            if ended:
                return
            await asyncio.sleep(WATCH_EVERY_S)

    def _has_ended(self) -> bool:
        return self._driver.stopping or self._driver.transformer.finished

    def _health(self, service: str) -> HealthCheckResponse:
        if service not in self._services:
            return HealthCheckResponse(status="SERVICE_UNKNOWN")
        unfit = self._has_ended() or "store" in self._driver.faults
        return HealthCheckResponse(status="NOT_SERVING" if unfit else "SERVING")
