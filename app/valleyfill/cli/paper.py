"""`valleyfill paper`."""

import logging
import secrets
from pathlib import Path

import click

from valleyfill.cli import options
from valleyfill.cli.options import option
from valleyfill.errors import InputError
from valleyfill.inputs import BaseOptions, TimeOptions, read_series

log = logging.getLogger(__name__)

PAGE = "paper.html"


@click.command()
@option(
    "--base",
    type=options.FILE,
    metavar="FILE",
    help="A day's load: of one household if its mean is below 10 kW, else of all 100.",
)
@options.base_options
@option("--start", metavar="TIME", help="When its day begins, if not at the first 20:00.")
@options.times
@options.seed
@options.out
def paper(
    base: Path | None,
    base_options: BaseOptions,
    start: str | None,
    times: TimeOptions,
    seed: int | None,
    out: Path,
) -> None:
    """Reproduce the paper's case study.

    Redraws Figures 4 to 7, and prints each of the paper's claims beside the measured value.
    Without --base, the households' load is synthetic.
    """
    from rich.console import Console
    from rich.progress import Progress
    from rich.table import Table

    from valleyfill.outputs import check_writable, publish
    from valleyfill.paper import claims, figures, setting, study

    if base is not None:
        file = read_series(base, "base", times, base_options)
        log.info("%s", file.understood)
        day = setting.from_file(file, options.time_of("--start", start, times) if start else None)
    elif start or base_options != BaseOptions():
        raise InputError("--start and the --base-… flags describe a file; name it with --base")
    else:
        day = setting.synthetic()
    check_writable(out)

    stderr = Console(stderr=True)
    with Progress(console=stderr, transient=True, disable=not stderr.is_terminal) as progress:
        task = progress.add_task("Simulating", total=len(study.SIZES) * study.SIMULATIONS)
        seed = secrets.randbelow(10**6) if seed is None else seed
        found = study.conduct(day, seed, lambda: progress.advance(task))
    publish(out, {PAGE: figures.render(found)})

    for warning in day.warnings:
        log.warning("%s", warning)
    table = Table(*claims.HEADER, box=None, pad_edge=False, leading=1)
    for claim in claims.claims(found):
        table.add_row(*claim.row())
    click.echo(f"{figures.caption(found)}\n")
    Console().print(table)
    click.echo(f"\nFigures: {out / PAGE}")
