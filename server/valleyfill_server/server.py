"""Put a driver on the network."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass

import grpc
from grpc_reflection.v1alpha import reflection

from valleyfill_protos import limits
from valleyfill_protos.transport import SERVER_OPTIONS, TlsFiles
from valleyfill_protos.v1.operator_pb2_grpc import add_OperatorServicer_to_server
from valleyfill_server.driver import Driver
from valleyfill_server.monitor.monitor import Monitor
from valleyfill_server.rpc import health, operating, streams
from valleyfill_server.sockets import DRAIN_S, ListenError, open_socket, with_port


@dataclass(frozen=True)
class Listening:
    address: str
    """With the port that was chosen, if the one asked for was 0."""
    streams: streams.Streams
    monitor: Monitor


@asynccontextmanager
async def listen(
    driver: Driver, address: str, tls: TlsFiles | None = None
) -> AsyncIterator[Listening]:
    """Serve for the length of the block, which runs the driver. Then drain."""
    sessions, monitor = streams.Streams(driver, tls is not None), Monitor(driver)
    services = streams.SERVICE, operating.SERVICE
    server = grpc.aio.server(
        handlers=[sessions.handler(), health.Health(driver, services).handler()],
        options=SERVER_OPTIONS,
        maximum_concurrent_rpcs=2 * limits.MAX_GATEWAYS + 1000,
    )
    add_OperatorServicer_to_server(
        operating.Operator(monitor, tls is not None, sessions.counts), server
    )
    reflection.enable_server_reflection(
        [*services, health.SERVICE, reflection.SERVICE_NAME], server
    )
    port = _bind(server, address, tls)
    await server.start()
    try:
        yield Listening(with_port(address, port), sessions, monitor)
    finally:
        driver.stop()
        await sessions.close_all()
        await server.stop(DRAIN_S)
        monitor.close()
        await driver.do(lambda: None)  # After which nothing touches the transformer.


def _bind(server: grpc.aio.Server, address: str, tls: TlsFiles | None) -> int:
    try:
        if tls is None:
            return server.add_insecure_port(address)
        pair = tls.key, tls.certificate
        return server.add_secure_port(
            address, grpc.ssl_server_credentials([pair], tls.authority, True)
        )
    except RuntimeError:
        open_socket(address).close()  # gRPC does not say why a bind failed, so ask the system.
        cause = "the key does not fit the certificate, or the address is in use"
        raise ListenError(f"cannot listen on {address}: {cause}") from None
