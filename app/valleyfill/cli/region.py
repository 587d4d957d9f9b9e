import logging
from pathlib import Path

import click

from valleyfill.case import Sources
from valleyfill.cli import options
from valleyfill.cli.finish import progress
from valleyfill.inputs.wording import count
from valleyfill.outputs import check_writable
from valleyfill.outputs.words import DENIED, Summary
from valleyfill.region.cases import read_cases
from valleyfill.region.files import write_region
from valleyfill.region.ranking import Ranking, plan_region
from valleyfill.region.summary import describe, failures_of, warnings_of
from valleyfill_server.machine.settings import Settings

log = logging.getLogger(__name__)


@click.command()
@options.sources(options.base, options.fleet, options.objective)
@options.settings
@options.option("--scheduler", metavar="ADDRESS", help="Plan on this Dask cluster.")
@options.out
def region(sources: Sources, settings: Settings, scheduler: str | None, out: Path) -> int:
    """Plan many transformers, and rank them by the overload that remains.

    The base load and the fleet have a column "transformer". A file of limits, targets or prices
    may have one too; without it, it holds for all. A limit file can be just transformer,kw.
    """
    check_writable(out)
    cases = read_cases(sources)
    with progress(f"planning {count(len(cases), 'transformer')}") as show:
        ranking = plan_region(
            cases, settings, scheduler, lambda done: show(f"planned {done:,} of {len(cases):,}")
        )
    summary = write_region(ranking, out)
    for warning in warnings_of(summary):
        log.warning("%s", warning)
    for failure in failures_of(summary):
        log.error("%s", failure)
    click.echo(describe(summary))
    click.echo(f"Results are in {out}; open {out / 'report.html'}.")
    return _exit_code(ranking, summary)


def _exit_code(ranking: Ranking, summary: Summary) -> int:
    if ranking.failed:
        return 2 if all(failure.bad_input for failure in ranking.failed.values()) else 1
    return 3 if any(summary["statuses"][status] for status in DENIED) else 0
