from dataclasses import replace
from pathlib import Path

import click

from valleyfill.case import Sources, read_case
from valleyfill.cli import options
from valleyfill.cli.finish import finish, progress
from valleyfill.errors import InputError
from valleyfill.online.running import run_case
from valleyfill.outputs import check_writable
from valleyfill.processes import process
from valleyfill.processes.gateways import Shares, count_gateways
from valleyfill_server.machine.outcome import Outcome, RoundRecord
from valleyfill_server.machine.settings import Settings


@click.command()
@options.sources(options.base, options.fleet, options.objective, options.network)
@options.settings
@options.gateways
@options.out
def run(sources: Sources, settings: Settings, gateways: int | None, out: Path) -> int:
    """Start a server and its clients on loopback, negotiate, and write the results.

    With no files, it runs a synthetic street of 100 homes.
    """
    if "base" in sources.files and sources.fleet is None:
        raise InputError("a base load needs EVs too: give them with --fleet FILE")
    process.prepare_for_one_horizon()
    case = read_case(sources)
    gateways = count_gateways(len(case.requests), gateways)
    check_writable(out)
    shares, case = Shares(case.requests, gateways), replace(case, requests=())
    with progress(f"negotiating with {shares.evs:,} EVs on {gateways:,} gateways") as show:

        def show_round(news: RoundRecord | Outcome) -> None:
            if isinstance(news, RoundRecord):
                show(
                    f"round {news.number}: {news.moved:,} moved, peak {max(news.total_kw):,.1f} kW"
                )

        result = process.run(run_case(case, shares, settings, show_round))
    return finish(result, out)
