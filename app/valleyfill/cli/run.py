from pathlib import Path

import click

from valleyfill.case import Sources, read_case
from valleyfill.cli import options
from valleyfill.cli.finish import finish, progress
from valleyfill.errors import InputError
from valleyfill.online.running import run_case
from valleyfill.outputs import check_writable
from valleyfill.processes import process
from valleyfill.processes.gateways import count_gateways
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
    process.keep_old_objects()
    case = read_case(sources)
    gateways = count_gateways(len(case.requests), gateways)
    check_writable(out)
    with progress(f"negotiating with {len(case.requests):,} EVs on {gateways:,} gateways") as show:

        def show_round(news: RoundRecord | Outcome) -> None:
            if isinstance(news, RoundRecord):
                show(
                    f"round {news.number}: {news.moved:,} moved, peak {max(news.total_kw):,.1f} kW"
                )

        result = process.run(run_case(case, settings, gateways, show_round))
    return finish(result, out)
