"""Plans every transformer of a region, and puts the worst first."""

from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass
from functools import partial

from valleyfill.case import Case
from valleyfill.errors import InputError, RunError
from valleyfill.inputs.wording import quote
from valleyfill.region.jobs import Failure
from valleyfill.region.local import in_processes
from valleyfill.region.remote import on_cluster
from valleyfill.region.transformer import Planned, plan_transformer
from valleyfill_server.machine.settings import Settings


@dataclass(frozen=True)
class Ranking:
    planned: dict[str, Planned]
    """The worst first. There is at least one, and either all have a limit or none has."""
    failed: dict[str, Failure]


def plan_region(
    cases: Mapping[str, Case | Failure],
    settings: Settings,
    scheduler: str | None,
    observer: Callable[[int], None],
) -> Ranking:
    """The observer hears how many transformers are done. Raises if none could be planned."""
    results: dict[str, Planned | Failure]
    results = {name: case for name, case in cases.items() if isinstance(case, Failure)}
    jobs = {
        name: partial(plan_transformer, case, settings)
        for name, case in cases.items()
        if isinstance(case, Case)
    }
    with closing(in_processes(jobs) if scheduler is None else on_cluster(jobs, scheduler)) as done:
        for name, result in done:
            results[name] = result
            observer(len(results))

    planned = [(name, result) for name, result in results.items() if isinstance(result, Planned)]
    failed = {name: result for name in cases if isinstance(result := results[name], Failure)}
    if not planned:
        name, failure = min(failed.items(), key=lambda item: item[1].bad_input)
        kind = InputError if failure.bad_input else RunError
        raise kind(f"no transformer could be planned; for {quote(name)}: {failure.cause}")
    return Ranking(dict(sorted(planned, key=lambda item: (_rank(item[1]), item[0]))), failed)


def _rank(planned: Planned) -> tuple[float, ...]:
    if planned.overload is None:
        return (-planned.summary["peak_kw"],)
    return -planned.overload.overload_kwh, planned.overload.headroom_kw
