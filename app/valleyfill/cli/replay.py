from pathlib import Path

import click

from valleyfill.case import Sources, read_case
from valleyfill.cli import options
from valleyfill.cli.finish import finish, progress
from valleyfill.errors import InputError
from valleyfill.offline import replay as replaying
from valleyfill.outputs import check_writable
from valleyfill_server.machine.settings import Settings


@click.command()
@options.sources(options.base, options.fleet, options.objective, options.network)
@options.settings
@options.option(
    "--forecast",
    type=click.Choice(["perfect", "learned"]),
    default="perfect",
    help="With learned, --base is read slot by slot, as a meter.",
)
@options.out
def replay(sources: Sources, settings: Settings, forecast: str, out: Path) -> int:
    """Feed recorded charges to a live transformer on a virtual clock.

    The report compares the result with charging on arrival, and with hindsight.
    """
    if "base" in sources.files and sources.fleet is None:
        raise InputError("a replay needs the recorded charges: give them with --fleet FILE")
    case = read_case(sources, replay=True)
    check_writable(out)
    with progress(f"replaying {len(case.requests):,} charges") as show:
        result = replaying.replay(
            case, settings, lambda done: show(f"replayed {done:.0%}"), forecast == "learned"
        )
    return finish(result, out)
