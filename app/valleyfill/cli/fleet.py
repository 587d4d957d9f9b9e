import logging
from collections import Counter
from pathlib import Path

import click

from valleyfill.case import Sources
from valleyfill.cli import options
from valleyfill.cli.finish import exit_code, progress
from valleyfill.errors import InputError
from valleyfill.outputs import check_writable, write_schedule
from valleyfill.processes import process
from valleyfill.processes.gateways import Server, Shares, count_gateways, plan_fleet

log = logging.getLogger(__name__)


@click.command()
@options.sources(options.fleet)
@options.server
@options.gateways
@options.out
def fleet(sources: Sources, server: Server, gateways: int | None, out: Path) -> int:
    """Be many EVs against a running server, and write their plans as they know them."""
    file = sources.read_fleet()
    if file is None:
        raise InputError("give the EVs with --fleet FILE")
    for warning in file.warnings:
        log.warning("%s", warning)
    gateways = count_gateways(len(file.requests), gateways)
    check_writable(out)
    with progress(f"negotiating for {len(file.requests):,} EVs at {server.address}"):
        answers = process.run(plan_fleet(server, Shares(file.requests, gateways)))
    plans = [plan for plan in answers if plan]
    throttled = {each.ev_id for each in file.requests if each.min_power_kw is not None}
    write_schedule(plans, file.invalid, sources.times.zone or file.zone, out, throttled)
    counts = Counter(plan.status if plan else "outside the horizon" for plan in answers)
    counts.update("invalid" for _ in file.invalid)
    click.echo(", ".join(f"{count:,} {status}" for status, count in counts.most_common()))
    click.echo(f"The plans are in {out / 'schedule.csv'}.")
    return exit_code(plans)
