"""Put a driver on the network."""

import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass

import grpc

from valleyfill_protos import limits
from valleyfill_protos.transport import SERVER_OPTIONS, TlsFiles, split_address
from valleyfill_server.driver import Driver
from valleyfill_server.streams import Streams

DRAIN_S = 2.0


class ListenError(Exception):
    """An address can't be listened on."""


@dataclass(frozen=True)
class Listening:
    address: str
    """With the port that was chosen, if the one asked for was 0."""
    streams: Streams


@asynccontextmanager
async def listen(
    driver: Driver, address: str, tls: TlsFiles | None = None
) -> AsyncIterator[Listening]:
    """Serve for the length of the block, which runs the driver. Then drain."""
    streams = Streams(driver, tls is not None)
    server = grpc.aio.server(
        handlers=[streams.handler()],
        options=SERVER_OPTIONS,
        maximum_concurrent_rpcs=2 * limits.MAX_GATEWAYS + 1000,
    )
    port = _bind(server, address, tls)
    await server.start()
    try:
        yield Listening(f"{address.rpartition(':')[0]}:{port}", streams)
    finally:
        driver.stop()
        streams.close_all()
        await server.stop(DRAIN_S)


def _bind(server: grpc.aio.Server, address: str, tls: TlsFiles | None) -> int:
    try:
        if tls is None:
            return server.add_insecure_port(address)
        pair = tls.key, tls.certificate
        return server.add_secure_port(
            address, grpc.ssl_server_credentials([pair], tls.authority, True)
        )
    except RuntimeError:
        raise ListenError(f"cannot listen on {address}: {_why_not(address)}") from None


def _why_not(address: str) -> str:
    """gRPC does not say why a bind failed, so ask the system."""
    host, port = split_address(address)
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        socket.create_server((host, port), family=family).close()
    except OSError as error:
        return str(error.strerror).partition(" (while")[0].lower()
    return "the key does not fit the certificate, or the address is in use"
