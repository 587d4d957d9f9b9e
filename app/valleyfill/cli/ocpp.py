import asyncio
import logging
import signal
import ssl
from contextlib import AsyncExitStack, closing, suppress
from importlib.util import find_spec
from pathlib import Path

import click

from valleyfill.cli import listening, options
from valleyfill.cli.options import ADDRESS, FILE, Number, option
from valleyfill.errors import InputError, RunError
from valleyfill.processes import process
from valleyfill.processes.gateways import Server
from valleyfill_client import StateFileError, connect
from valleyfill_client.ocpp.relay.address import Backend
from valleyfill_client.ocpp.settings import (
    FINISH_EARLY,
    FIRST_KWH,
    ChargerSettings,
    Site,
    read_site,
)
from valleyfill_client.ocpp.store import Store
from valleyfill_core.request import MAX_ENERGY_KWH, MAX_POWER_KW
from valleyfill_protos.transport import is_loopback

log = logging.getLogger(__name__)


@options.group(
    "site",
    option("--chargers", type=FILE, metavar="FILE", help="Settings for each charger, in TOML."),
    option(
        "--default-energy-kwh",
        type=Number(0, MAX_ENERGY_KWH),
        default=20.0,
        help="What a car needs.",
    ),
    option(
        "--default-power-kw", type=Number(0.1, MAX_POWER_KW), default=7.36, help="What it draws."
    ),
    option(
        "--default-stay-hours",
        type=Number(0, 8760, min_open=True),
        default=8.0,
        help="How long it stays.",
    ),
    option("--throttle", is_flag=True, help="Vary each car's current, from 6 A up."),
    option(
        "--first-kwh",
        type=Number(0, MAX_ENERGY_KWH),
        default=FIRST_KWH,
        help="What a throttled car gets as soon as can be.",
    ),
    option(
        "--finish-early",
        type=Number(0, 1),
        default=FINISH_EARLY,
        help="The share of its stay, at the end, that is only for what does not fit before.",
    ),
)
def _site(
    chargers: Path | None,
    default_energy_kwh: float,
    default_power_kw: float,
    default_stay_hours: float,
    throttle: bool,
    first_kwh: float,
    finish_early: float,
) -> Site:
    defaults = ChargerSettings(
        default_energy_kwh,
        default_power_kw,
        default_stay_hours,
        throttle=throttle,
        first_kwh=first_kwh,
        finish_early=finish_early,
    )
    try:
        return read_site(chargers, defaults) if chargers else Site(defaults)
    except ValueError as error:
        raise InputError(str(error)) from None


@options.group(
    "wss",
    option("--wss-cert", type=FILE, metavar="FILE", help="The certificate that chargers see."),
    option("--wss-key", type=FILE, metavar="FILE", help="Its key."),
)
def _wss(wss_cert: Path | None, wss_key: Path | None) -> ssl.SSLContext | None:
    return listening.tls_context("--wss", wss_cert, wss_key)


@options.group(
    "backend",
    option("--upstream", metavar="URL", help="Relay each charger to its backend, at URL/ID."),
    option("--upstream-ca", type=FILE, metavar="FILE", help="Trust this authority for it, in PEM."),
)
def _backend(upstream: str | None, upstream_ca: Path | None) -> Backend | None:
    if upstream is None:
        if upstream_ca:
            raise InputError("--upstream-ca needs --upstream")
        return None
    try:
        return Backend.at(upstream, upstream_ca)
    except ValueError as error:
        raise InputError(f"--upstream: {error}") from None


@click.command()
@option("--listen", type=ADDRESS, default="127.0.0.1:9000", help="For chargers.")
@options.server_or_fallback
@_site
@_wss
@listening.page
@_backend
@option("--state", type=FILE, metavar="DIR", help="Keep transactions here, through a restart.")
def ocpp(
    listen: str,
    server: Server,
    site: Site,
    wss: ssl.SSLContext | None,
    state: Path | None,
    page: listening.Page | None,
    backend: Backend | None,
) -> int:
    """Be the central system of OCPP 1.6J and 2.0.1 chargers, at ws://HOST:PORT/CHARGER-ID."""
    if not (find_spec("ocpp") and find_spec("websockets")):
        raise InputError("this command needs an extra: pip install 'valleyfill[ocpp]'")
    if not (is_loopback(listen) or server.insecure):
        _check_guarded(listen, site, wss, backend)
    if backend and backend.is_exposed and not server.insecure:
        raise InputError("--upstream is not loopback, so it needs wss://, or --insecure")
    if page:
        page.check(state, server.insecure)
    if state:
        state.mkdir(parents=True, exist_ok=True)
    try:
        process.run(_run(listen, server, site, wss, state, page, backend))
    except StateFileError as error:
        raise RunError(str(error)) from None
    return 0


def _check_guarded(
    address: str, site: Site, wss: ssl.SSLContext | None, backend: Backend | None
) -> None:
    unguarded = [name for name, charger in site.listed.items() if not charger.password]
    if not wss:
        missing = "TLS (--wss-cert and --wss-key)"
    elif backend:  # It checks the passwords.
        return
    elif not site.listed:
        missing = "a password for each charger (--chargers FILE)"
    elif unguarded:
        missing = f"a password for charger {unguarded[0]!r}"
    else:
        return
    raise InputError(f"--listen {address} is not loopback, so it needs {missing}, or --insecure")


async def _run(
    address: str,
    server: Server,
    site: Site,
    wss: ssl.SSLContext | None,
    state: Path | None,
    page: listening.Page | None,
    backend: Backend | None,
) -> None:
    from valleyfill_client.ocpp.bridge import Bridge
    from valleyfill_client.ocpp.listener import listen
    from valleyfill_client.ocpp.relay.upstream import Upstream

    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        with suppress(NotImplementedError):  # Windows has KeyboardInterrupt instead.
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with AsyncExitStack() as stack:
        gateway = await stack.enter_async_context(
            connect(
                server.address,
                tls=server.tls,
                insecure=server.insecure,
                state_file=state and state / "gateway.json",
            )
        )
        store = Store(state and state / "transactions.json")
        upstream = Upstream(backend, state and state / "relay.sqlite") if backend else None
        if upstream:
            await stack.enter_async_context(upstream)
        bridge = stack.enter_context(closing(Bridge(site, gateway, store, upstream=upstream)))
        if page and state:
            await stack.enter_async_context(page.serve(bridge, state))
        try:
            address = await stack.enter_async_context(listen(bridge, address, wss))
        except OSError as error:
            raise RunError(f"cannot listen on {address}: {error.strerror}") from None
        log.info("listening on %s, for %s chargers", address, "wss://" if wss else "ws://")
        if not state:
            log.info("without --state, a restart leaves running charges to their last profile")
        if backend and not state:
            log.warning(
                "without --state, bills wait in the chargers while the backend is down, and a "
                "restart forgets the backend's profiles and which chargers it has accepted"
            )
        await stop.wait()
