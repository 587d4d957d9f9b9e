"""What the gRPC server and the HTTP server have in common."""

import socket

from valleyfill_protos.transport import split_address

DRAIN_S = 2.0


class ListenError(Exception):
    """An address can't be listened on."""


def open_socket(address: str) -> socket.socket:
    host, port = split_address(address)
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family)
    except OSError as error:
        cause = str(error.strerror).partition(" (while")[0].lower()
        raise ListenError(f"cannot listen on {address}: {cause}") from None


def with_port(address: str, port: int) -> str:
    return f"{address.rpartition(':')[0]}:{port}"
