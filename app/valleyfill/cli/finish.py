"""What the commands that plan have in common: progress while they work, and a last word."""

import logging
import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import click
from rich.console import Console

from valleyfill.outputs import describe, write_results
from valleyfill.outputs.words import DENIED
from valleyfill_client import Plan

if TYPE_CHECKING:
    from valleyfill.result import Result

log = logging.getLogger(__name__)

LOG_EVERY_S = 10.0


@contextmanager
def progress(first: str) -> Iterator[Callable[[str], None]]:
    """A line that is rewritten on a terminal. A log gets one now and then."""
    console = Console(stderr=True, markup=False)
    if console.is_terminal:
        with console.status(first) as status:
            yield status.update
        return
    log.info("%s", first)
    logged_s = -math.inf

    def now_and_then(text: str) -> None:
        nonlocal logged_s
        if time.monotonic() > logged_s + LOG_EVERY_S:
            logged_s = time.monotonic()
            log.info("%s", text)

    yield now_and_then


def exit_code(plans: Iterable[Plan]) -> int:
    return 3 if any(plan.status in DENIED for plan in plans) else 0


def finish(result: "Result", out: Path) -> int:
    """Write the results, say what came out, and give the exit code."""
    summary = write_results(result, out)
    for warning in summary["warnings"]:
        log.warning("%s", warning)
    click.echo(describe(summary))
    click.echo(f"Results are in {out}; open {out / 'report.html'}.")
    return exit_code(result.plans)
