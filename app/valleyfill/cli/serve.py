import logging
from dataclasses import replace
from pathlib import Path

import click

from valleyfill.case import Sources, read_case
from valleyfill.cli import options
from valleyfill.cli.finish import finish
from valleyfill.cli.options import ADDRESS, FILE, POSITIVE, Number, option
from valleyfill.errors import InputError
from valleyfill.inputs import MeterOptions, parse_meter
from valleyfill.online.meters.access import trust
from valleyfill.online.serving import Site, serve_live, serve_once
from valleyfill.outputs import check_writable
from valleyfill.processes import logs, process
from valleyfill_protos.limits import MAX_EVS_PER_SERVER
from valleyfill_protos.transport import is_loopback
from valleyfill_server.machine.settings import Settings

log = logging.getLogger(__name__)


@options.group(
    "site",
    option("--listen", type=ADDRESS, default=options.DEFAULT_ADDRESS, help="For gateways."),
    options.security,
    option("--state", type=FILE, metavar="DIR", help="Keep plans here, through a restart."),
    option("--http", type=ADDRESS, help="For the live page and /metrics."),
)
def _site(
    listen: str, tls: Path | None, insecure: bool, state: Path | None, http: str | None
) -> Site:
    if http and not (is_loopback(http) or insecure):
        raise InputError(
            f"--http {http} is not loopback, and has neither TLS nor a login; --insecure allows it"
        )
    files = options.tls_for(listen, tls, insecure)
    if tls:
        from valleyfill.certs import check_server

        check_server(tls)
    return Site(listen, files, state, http)


@options.group(
    "meters",
    option("--meter", metavar="URL", help="All load at the root, over MQTT or HTTP."),
    option("--meter-unit", metavar="W|kW|A", help="Its unit; A is for three phases."),
    option(
        "--meter-timeout",
        type=POSITIVE,
        default=MeterOptions.timeout_s,
        help="Seconds without a reading until a meter is stale.",
    ),
    option("--meter-ca", type=FILE, metavar="FILE", help="A private CA that signs for meters."),
    option("--failsafe-kw", type=Number(0, 1e9), help="For all cars, while a meter is stale."),
)
def _meters(
    meter: str | None,
    meter_unit: str | None,
    meter_timeout: float,
    meter_ca: Path | None,
    failsafe_kw: float | None,
) -> MeterOptions:
    try:
        root = parse_meter(meter, meter_unit, "--meter", "--meter-unit")
    except ValueError as error:
        raise InputError(str(error)) from None
    if meter_ca:
        trust(meter_ca)
    return MeterOptions(root, meter_timeout, failsafe_kw, meter_ca)


def _choose_log_format(_: click.Context, __: click.Parameter, log_format: str) -> None:
    if log_format == "json":
        logs.as_json()


@click.command()
@options.sources(options.base, options.objective, options.network)
@options.settings
@_site
@_meters
@option("--round-timeout", type=POSITIVE, default=Settings.round_timeout_s, help="In seconds.")
@option("--once", is_flag=True, help="Plan one fixed horizon, write the results, and exit.")
@option("--expect", type=click.IntRange(1, MAX_EVS_PER_SERVER), help="With --once: how many EVs.")
@option("--join-timeout", type=POSITIVE, default=Settings.join_timeout_s, help="With --once.")
@options.out
@option(
    "--log-format",
    type=click.Choice(["text", "json"]),
    default="text",
    help="Of the log.",
    is_eager=True,  # So that an error in another flag has this format too.
    expose_value=False,
    callback=_choose_log_format,
)
def serve(
    sources: Sources,
    settings: Settings,
    site: Site,
    meters: MeterOptions,
    round_timeout: float,
    once: bool,
    expect: int | None,
    join_timeout: float,
    out: Path,
) -> int:
    """Be the transformer: round the clock, or for one horizon with --once."""
    settings = replace(settings, round_timeout_s=round_timeout, live=not once)
    if not once:
        if expect is not None or sources.start is not None:
            raise InputError("--expect and --start go with --once; a live server follows the clock")
        for warning in sources.warnings:
            log.warning("%s", warning)
        process.run(serve_live(site, settings, replace(sources, meter_options=meters)))
        return 0
    if meters != MeterOptions():
        raise InputError("--meter, its flags and --failsafe-kw are for a live server, not --once")
    if "base" not in sources.files:
        raise InputError("a transformer needs its base load: give it with --base FILE")
    process.prepare_for_one_horizon()
    case = read_case(sources)
    check_writable(out)
    settings = replace(settings, expect=expect, join_timeout_s=join_timeout)
    return finish(process.run(serve_once(site, settings, case)), out)
