"""How both ends set up gRPC: addresses, TLS folders, and the options that we must change."""

import ipaddress
import re
from pathlib import Path
from typing import NamedTuple

import grpc

from valleyfill_protos.limits import MAX_GATEWAYS, MAX_MESSAGE_BYTES

Options = list[tuple[str, int]]

_BOTH: Options = [
    ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
    # Pings keep NAT tables fresh, and find a dead peer within 40 s.
    ("grpc.keepalive_time_ms", 20_000),
    ("grpc.keepalive_timeout_ms", 20_000),
    ("grpc.http2.ping_timeout_ms", 20_000),
    ("grpc.http2.max_pings_without_data", 0),
    # Messages are small, so probing the bandwidth only adds a ping to each.
    ("grpc.http2.bdp_probe", 0),
    ("grpc.enable_channelz", 0),
]
SERVER_OPTIONS: Options = [
    *_BOTH,
    # Else a second server binds the same port silently, and splits the fleet.
    ("grpc.so_reuseport", 0),
    ("grpc.http2.min_ping_interval_without_data_ms", 5_000),
    # Else, when all gateways join at once, calls are cancelled before a handler sees them.
    ("grpc.server.max_pending_requests", 2 * MAX_GATEWAYS),
    ("grpc.server.max_pending_requests_hard_limit", 2 * MAX_GATEWAYS),
    ("grpc.server_max_unrequested_time_in_server", 300),  # Seconds.
]
_CLIENT_OPTIONS: Options = [
    *_BOTH,
    # Else gateways in one process share a TCP connection, and its fate.
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.enable_retries", 0),
]


class TlsFiles(NamedTuple):
    """The contents of a folder made by `valleyfill certs`."""

    authority: bytes
    key: bytes
    certificate: bytes

    @classmethod
    def read(cls, folder: Path | str) -> "TlsFiles":
        contents = []
        for name in ("ca.pem", "key.pem", "cert.pem"):
            path = Path(folder, name)
            try:
                contents.append(path.read_bytes())
            except OSError as error:
                raise ValueError(f"cannot read {path}: {error.strerror}") from None
            if b"-----BEGIN " not in contents[-1]:
                raise ValueError(f"{path} is not in PEM form")
        if len(contents[-1]) > 10_000 and _version() < (1, 86, 1):  # The handshake would stall.
            raise ValueError(f"{path} needs grpcio 1.86.1 for its size; upgrade, or name fewer EVs")
        return cls(*contents)


def split_address(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if not (host and "/" not in host and port.isascii() and port.isdigit() and int(port) < 65_536):
        raise ValueError(f"{address!r} is not of the form HOST:PORT")
    return host.removeprefix("[").removesuffix("]"), int(port)


def is_loopback(address: str) -> bool:
    host, _ = split_address(address)
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def check_plain_text(address: str, has_tls: bool, insecure: bool) -> None:
    if not (is_loopback(address) or has_tls or insecure):
        raise ValueError(
            f"{address} is not loopback, so it needs TLS (--tls DIR, made by `valleyfill certs`), "
            "or --insecure for plain text"
        )


def open_channel(address: str, tls: TlsFiles | None) -> grpc.aio.Channel:
    options = [*_CLIENT_OPTIONS, ("grpc.enable_http_proxy", int(not is_loopback(address)))]
    if tls is None:
        channel = grpc.aio.insecure_channel(address, options)
    else:
        channel = grpc.aio.secure_channel(address, grpc.ssl_channel_credentials(*tls), options)
    # grpcio 1.83 has each call take itself out of this weak set, by a callback that refers to the
    # call. That cycle keeps the socket of a closed channel open until it is collected.
    if (calls := getattr(channel, "_active_calls", None)) is not None and _version() < (1, 86, 1):
        vars(channel)["_register_call"] = calls.add
    return channel


def _version() -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", grpc.__version__)))
