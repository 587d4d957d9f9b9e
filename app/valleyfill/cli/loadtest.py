import json
import logging
from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path

import click

from valleyfill.cli import options
from valleyfill.cli.finish import progress
from valleyfill.cli.options import ADDRESS, POSITIVE, Number, option
from valleyfill.errors import InputError
from valleyfill.loadtest.crew import dask_crew, local_crew
from valleyfill.loadtest.gateway import Faults
from valleyfill.loadtest.report import describe
from valleyfill.loadtest.trial import Trial, load_test
from valleyfill.processes import process
from valleyfill.processes.gateways import Server
from valleyfill_core.request import THROTTLE_RANGES
from valleyfill_protos.limits import MAX_EVS_PER_SERVER, MAX_GATEWAYS
from valleyfill_server.machine.settings import Settings

log = logging.getLogger(__name__)


@options.group(
    "faults",
    option("--delay", type=Number(0), default=0.0, help="Seconds added to each round trip."),
    option("--loss", type=Number(0, 1), default=0.0, help="The share of answers that are lost."),
    option("--churn", type=Number(0, 1), default=0.0, help="The share of EVs that are replaced."),
    option("--storm", is_flag=True, help="All gateways reconnect at once, in round 2."),
)
def _faults(delay: float, loss: float, churn: float, storm: bool) -> Faults:
    return Faults(delay_s=delay, loss=loss, churn=churn, storm=storm)


@options.group(
    "server",
    # Not from the environment, where VALLEYFILL_SERVER may name a server that has real cars.
    click.option("--server", type=ADDRESS, help="A running server; by default it starts its own."),
    options.security,
)
def _server(server: str | None, tls: Path | None, insecure: bool) -> Server | None:
    if server is None:
        if tls:
            log.warning(
                "--tls is unused without --server: its own server is plain text on loopback"
            )
        return None
    options.tls_for(server, tls, insecure)
    return Server(server, tls, insecure)


@click.command()
@option("--evs", type=click.IntRange(1, MAX_EVS_PER_SERVER), default=1000, help="Virtual EVs.")
@option(
    "--connections",
    type=click.IntRange(1, MAX_GATEWAYS),
    help="TCP connections; by default 100, or one for each EV if that is fewer.",
)
@option(
    "--min-power-kw",
    type=Number(*THROTTLE_RANGES["min_power_kw"]),
    help="Throttles the EVs: each draws this or more, or nothing.",
)
@option(
    "--max-pauses",
    type=click.IntRange(0, int(THROTTLE_RANGES["max_pauses"][1])),
    default=0,
    help="If throttled: how often each may stop and start again.",
)
@_server
@option("--scheduler", metavar="ADDRESS", help="Run the virtual EVs on this Dask cluster.")
@_faults
@option("--round-timeout", type=POSITIVE, help="Of its own server, in seconds; by default 5.")
@option("--time-limit", type=POSITIVE, default=Trial.time_limit_s, help="In seconds.")
@options.as_json
def loadtest(
    evs: int,
    connections: int | None,
    min_power_kw: float | None,
    max_pauses: int,
    server: Server | None,
    scheduler: str | None,
    faults: Faults,
    round_timeout: float | None,
    time_limit: float,
    as_json: bool,
) -> int:
    """Put a server under the load of synthetic EVs, check its plan, and report."""
    if server and round_timeout:
        raise InputError("with --server, give --round-timeout to `valleyfill serve`")
    trial = Trial(
        evs=evs,
        connections=connections or min(evs, 100),
        server=server,
        settings=Settings(round_timeout_s=round_timeout or Settings.round_timeout_s),
        faults=faults,
        time_limit_s=time_limit,
        min_power_kw=min_power_kw,
        max_pauses=max_pauses,
    )
    with (
        nullcontext(local_crew()) if scheduler is None else dask_crew(scheduler) as crew,
        progress(f"starting {evs:,} EVs on {trial.connections:,} connections") as show,
    ):
        report = process.run(load_test(trial, crew, show))
    click.echo(json.dumps(asdict(report)) if as_json else describe(report))
    return 0 if report.passed else 1
