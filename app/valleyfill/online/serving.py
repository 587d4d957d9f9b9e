"""`valleyfill serve`: a transformer on the network, for one horizon or round the clock."""

import asyncio
import hashlib
import logging
import secrets
import signal
import time
from collections.abc import AsyncIterator, Coroutine, Iterator
from contextlib import (
    AsyncExitStack,
    ExitStack,
    asynccontextmanager,
    closing,
    contextmanager,
    suppress,
)
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

from valleyfill.case import Case, Sources
from valleyfill.errors import InputError, RunError
from valleyfill.online.plans import plan_of
from valleyfill.online.reloading import Reloader, without_stand_in
from valleyfill.result import Result, result_of
from valleyfill_core.grid import MAX_SLOTS, Grid
from valleyfill_protos.transport import TlsFiles
from valleyfill_server.driver import Driver
from valleyfill_server.machine.forecast import Forecast
from valleyfill_server.machine.metering.meters import Metering
from valleyfill_server.machine.outcome import Outcome, RoundRecord
from valleyfill_server.machine.settings import Settings
from valleyfill_server.machine.state import State
from valleyfill_server.machine.transformer import Transformer
from valleyfill_server.server import Listening, listen
from valleyfill_server.sockets import ListenError
from valleyfill_server.store import FILE_NAME, Store, StoreError

log = logging.getLogger(__name__)

LIVE_HOURS = 48.0


@dataclass(frozen=True)
class Site:
    """Where a server listens, and where it keeps its state."""

    address: str
    tls: TlsFiles | None = None
    state: Path | None = None
    http: str | None = None


async def serve_once(site: Site, settings: Settings, case: Case) -> Result:
    with _stored(site, _purpose(case)) as (store, state):
        transformer = _transformer(settings, case.grid, case.forecast, state)
        await _run_once(site, Driver(transformer, store))
    if transformer.outcome is None:
        raise RunError("stopped before the negotiation ended; no results were written")
    warnings = []
    if settings.expect and len(transformer.roster.evs) < settings.expect:
        joined = f"{len(transformer.roster.evs):,} of {settings.expect:,} EVs joined"
        warnings.append(f"only {joined}; --join-timeout waits longer")
    if unsure := len(transformer.roster.unacknowledged):
        warnings.append(f"{unsure:,} of the plans were not acknowledged")
    plans = [plan_of(ev, case.grid) for _, ev in sorted(transformer.roster.evs.items())]
    result = result_of(transformer, plans, None)
    return case.annotate(replace(result, warnings=warnings))


async def serve_live(site: Site, settings: Settings, sources: Sources) -> None:
    """Until SIGTERM or SIGINT."""
    hours, minutes = LIVE_HOURS if sources.hours is None else sources.hours, sources.slot_minutes
    if not 2 <= hours * 60 / minutes <= MAX_SLOTS:
        raise InputError(f"--hours and --slot-minutes must give 2 to {MAX_SLOTS:,} slots")
    grid = Grid(0, minutes * 60, int(hours * 60 / minutes)).rolled_to(time.time())
    with _stored(site, f"a rolling horizon of {minutes}-minute slots") as (store, state):
        state = replace(state, forecasts=without_stand_in(state.forecasts))
        reloader = Reloader(sources, grid, state.forecasts, state.networks)
        transformer = _transformer(settings, grid, reloader.forecast, state, reloader.metering)
        driver = Driver(transformer, store)
        reloader.begin(driver)
        async with _serving(site, driver):
            await _run_beside(driver, reloader.run(driver))


async def _run_once(site: Site, driver: Driver) -> None:
    settings = driver.transformer.settings
    async with _serving(site, driver):
        expect = "" if settings.expect is None else f"{settings.expect:,} EVs or "
        log.info("waiting for %s%g s", expect, settings.join_timeout_s)
        await _run_beside(driver, _count_joins(driver.transformer))


async def _run_beside(driver: Driver, chore: Coroutine[None, None, None]) -> None:
    task = asyncio.create_task(chore)
    try:
        await driver.run()
    finally:
        task.cancel()


def _transformer(
    settings: Settings,
    grid: Grid,
    forecast: Forecast,
    state: State,
    metering: Metering | None = None,
) -> Transformer:
    return Transformer(settings, grid, forecast, time.time(), secrets.randbits(64), state, metering)


@asynccontextmanager
async def _serving(site: Site, driver: Driver) -> AsyncIterator[None]:
    async with AsyncExitStack() as stack:
        driver.observers.append(_log_outcome)
        for number in (signal.SIGTERM, signal.SIGINT):
            with suppress(NotImplementedError):  # Windows has KeyboardInterrupt instead.
                asyncio.get_running_loop().add_signal_handler(number, driver.stop)
        try:
            listening = await stack.enter_async_context(listen(driver, site.address, site.tls))
            fields = {"address": listening.address}
            log.info("listening on %s", listening.address, extra={"fields": fields})
            if site.http:
                await stack.enter_async_context(_showing(listening, site.http))
            if (
                driver.transformer.settings.live
            ):  # The warnings of a fixed horizon come with its results.
                stack.callback(asyncio.create_task(listening.monitor.keep_logging()).cancel)
            yield
            if driver.stopping:
                log.info("shutting down")
        except (ListenError, StoreError) as error:
            raise RunError(str(error)) from None


@asynccontextmanager
async def _showing(listening: Listening, address: str) -> AsyncIterator[None]:
    # A server without --http is spared its memory.
    from valleyfill_server.monitor.web import listen_http

    async with listen_http(listening.monitor, listening.streams.counts, address) as address:
        url = f"http://{address}/"
        log.info("the live page is at %s", url, extra={"fields": {"url": url}})
        yield


async def _count_joins(transformer: Transformer) -> None:
    expect, said = transformer.settings.expect, 0
    while transformer.outcome is None:
        if (joined := len(transformer.roster.evs)) != said:
            said = joined
            log.info("%s%s EVs have joined", f"{joined:,}", f" of {expect:,}" if expect else "")
        await asyncio.sleep(0.5)


@contextmanager
def _stored(site: Site, purpose: str) -> Iterator[tuple[Store | None, State]]:
    with ExitStack() as stack:
        store, state = None, State()
        try:
            if site.state:
                site.state.mkdir(parents=True, exist_ok=True)
                store = stack.enter_context(closing(Store(site.state / FILE_NAME, purpose)))
                state = store.load()
        except OSError as error:
            raise InputError(f"--state {site.state} can't be used: {error.strerror}") from None
        except StoreError as error:
            raise RunError(str(error)) from None
        yield store, state


def _purpose(case: Case) -> str:
    """Names a fixed horizon and its forecast, so that a store made for another is noticed."""
    grid, outlook = case.grid, case.forecast.on(case.grid)
    parts = outlook.base_kw, outlook.limit_kw, outlook.target_kw, outlook.prices
    text = "".join("-" if p is None else ",".join(f"{value:.6g}" for value in p) for p in parts)
    text += "" if case.forecast.goal == "flat" else case.forecast.goal
    if network := outlook.network:
        text += repr(
            (network.voltage_v, *sorted(network.circuits.items()), *sorted(network.wiring.items()))
        )
        for name, load_kw in sorted(outlook.own_kw.items()):
            text += name + ",".join(f"{value:.6g}" for value in load_kw.flat)
    start = datetime.fromtimestamp(grid.origin_s, UTC).isoformat()
    digest = hashlib.sha256(text.encode()).hexdigest()[:8]
    return f"{grid.slots} slots of {grid.slot_s} s from {start} with forecast {digest}"


def _log_outcome(news: RoundRecord | Outcome) -> None:
    if isinstance(news, Outcome):
        rounds, peak_kw = len(news.rounds), round(max(news.total_kw), 3)
        fields = {"rounds": rounds, "peak_kw": peak_kw, "equilibrium": news.equilibrium}
        message = "negotiated in %d rounds; the expected peak is %.1f kW"
        log.info(message, rounds, peak_kw, extra={"fields": fields})
