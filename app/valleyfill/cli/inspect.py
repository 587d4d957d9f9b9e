from pathlib import Path

import click

from valleyfill.case import Sources
from valleyfill.cli import options
from valleyfill.inspection import Kind, describe


@click.command()
@click.argument("file", type=options.FILE)
@options.option(
    "--as",
    "kind",
    type=click.Choice(["base", "prices", "fleet", "limit", "target"]),
    help="What the file holds. Without it, the flags or the headers tell.",
)
@options.sources(options.base_options, options.price_options, options.fleet_reading)
def inspect(file: Path, kind: Kind | None, sources: Sources) -> int:
    """Show how FILE is read with these flags, and plan nothing.

    Of a file that is refused, it shows the columns that were found, and then the cause.
    """
    for line in describe(file, kind, sources):
        click.echo(line)
    return 0
