"""The HTTP side of a transformer, which only shows: the live page and /metrics."""

import math
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from datetime import datetime, tzinfo
from functools import lru_cache
from importlib.resources import files
from pathlib import Path

from aiohttp import web
from aiohttp.typedefs import Handler

from valleyfill_core.arrays import Floats
from valleyfill_core.grid import Grid
from valleyfill_protos.transport import is_loopback
from valleyfill_server.machine.metering.meters import Meters
from valleyfill_server.monitor import meters
from valleyfill_server.monitor.loading import urgency
from valleyfill_server.monitor.metrics import Metrics
from valleyfill_server.monitor.monitor import Monitor
from valleyfill_server.monitor.status import Status
from valleyfill_server.monitor.survey import Survey
from valleyfill_server.sockets import DRAIN_S, open_socket, with_port

_PAGE = Path(__file__).with_name("page")
_FILES = {
    "/": _PAGE / "live.html",
    "/page/live.css": _PAGE / "live.css",
    "/page/live.js": _PAGE / "live.js",
    "/page/plotly.js": Path(str(files("plotly")), "package_data", "plotly.min.js"),
}
_HEADERS = {
    "Cache-Control": "no-cache",
    # Plotly writes styles into the page.
    "Content-Security-Policy": (
        "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src data:"
    ),
    "X-Content-Type-Options": "nosniff",
}
_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"


@asynccontextmanager
async def listen_http(
    monitor: Monitor, counts: Mapping[str, int], address: str
) -> AsyncIterator[str]:
    """Serve for the length of the block. Gives the address, with the port that was chosen."""
    metrics = Metrics(counts)
    monitor.driver.observers.append(metrics.observe)

    async def scrape(_: web.Request) -> web.Response:
        body = metrics.render(await monitor.status())
        return web.Response(body=body, headers={"Content-Type": _METRICS_TYPE})

    async def picture(request: web.Request) -> web.Response:
        shown = _picture(status := await monitor.status())
        circuit = request.query.get("circuit", "")
        if status.survey:
            shown["network"] = _network(status.survey, circuit)
        if status.meters:
            shown["metering"] = _metering(status, monitor.driver.transformer.meters, circuit)
        return web.json_response(shown, headers=_HEADERS)

    app = web.Application(middlewares=[_loopback_names_only] if is_loopback(address) else [])
    app.add_routes([web.get(path, _file) for path in _FILES])
    app.add_routes([web.get("/metrics", scrape), web.get("/page/status", picture)])
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=DRAIN_S)
    with open_socket(address) as socket:
        await runner.setup()
        try:
            await web.SockSite(runner, socket).start()
            yield with_port(address, socket.getsockname()[1])
        finally:
            await runner.cleanup()


@web.middleware
async def _loopback_names_only(request: web.Request, handler: Handler) -> web.StreamResponse:
    """Else a foreign site could point its own name at loopback, and read the page in a browser."""
    try:
        local = is_loopback(f"{request.url.host}:0")
    except ValueError:
        local = False
    if not local:
        raise web.HTTPMisdirectedRequest(text="ask for localhost or a loopback address\n")
    return await handler(request)


async def _file(request: web.Request) -> web.FileResponse:
    return web.FileResponse(_FILES[request.path], headers=_HEADERS)


def _picture(status: Status) -> dict[str, object]:
    """What page/live.js draws. Anyone who can reach the page sees it, so it names no EV."""
    outlook, grid = status.outlook, status.outlook.grid
    now = datetime.fromtimestamp(status.now_s, status.zone)
    shown = now if status.live else datetime.fromtimestamp(grid.origin_s, status.zone)
    gap = None
    if status.objective is not None and status.lower_bound is not None:
        gap = status.objective - status.lower_bound
    return {
        "live": status.live,
        "phase": status.phase,
        "time": f"{shown:%A} {shown.day} {shown:%B %Y, %H:%M %Z}",
        "slot_s": grid.slot_s,
        "edges": _edges(grid, status.zone),
        "base_kw": _rounded(outlook.base_kw),
        "total_kw": _rounded(status.total_kw),
        "limit_kw": _rounded(outlook.limit_kw),
        "target_kw": _rounded(outlook.target_kw),
        "gateways": status.gateways,
        "evs": status.evs,
        "curtailed": status.curtailed.evs if status.curtailed else 0,
        "unacknowledged": status.unacknowledged,
        "round": status.round,
        "certified_gap": status.certified_gap,
        "absolute_gap": gap,
        "warnings": list(status.warnings.values()),
    }


def _network(survey: Survey, chosen: str) -> dict[str, object]:
    """Every circuit's figures, and the load over time of one: the chosen, or the most pressing."""
    gauges = survey.loading.gauges
    if chosen not in gauges:
        chosen = min(survey.circuits, key=urgency)["name"]
    loads = [
        {
            "name": gauge.name,
            "unit": gauge.unit,
            "rating": gauge.rating,
            "base": _rounded(gauge.base),
            "load": _rounded(gauge.load),
        }
        for gauge in gauges[chosen]
    ]
    return {"circuits": survey.circuits, "chosen": chosen, "gauges": loads}


def _metering(status: Status, kept: Meters, chosen: str) -> dict[str, object]:
    """Every meter's figures, and the last hours of one: the chosen circuit's, or the first."""
    shown = next((meter for meter in status.meters if meter.circuit == chosen), status.meters[0])
    past = meters.past(kept.by_circuit[shown.circuit].history, shown, status.now_s)
    wary = status.outlook.wary
    margin_kw = wary.base_kw - status.outlook.base_kw if wary else None
    return {
        "meters": [meter._asdict() for meter in status.meters],
        "shown": shown.circuit,
        "slot_s": past.grid.slot_s,
        "edges": _edges(past.grid, status.zone),
        "measured_kw": _rounded(past.measured_kw),
        "forecast_kw": _rounded(past.forecast_kw),
        "margin_kw": _rounded(margin_kw),
    }


@lru_cache(maxsize=2)
def _edges(grid: Grid, zone: tzinfo) -> list[str]:
    """As the transformer's clocks show them, whatever the browser's zone."""
    return [f"{datetime.fromtimestamp(time_s, zone):%a %H:%M}" for time_s in grid.edges_s()]


def _rounded(power_kw: Floats | None) -> list[float | None] | None:
    """A slot without a limit, or without a reading, has none."""
    if power_kw is None:
        return None
    return [value if math.isfinite(value) else None for value in power_kw.round(3).tolist()]
