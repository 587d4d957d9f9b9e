"""Which files a command leaves in `--out`."""

import json
from collections.abc import Sequence, Set
from contextlib import suppress
from datetime import tzinfo
from pathlib import Path
from typing import TYPE_CHECKING, Any

from valleyfill.inputs import InvalidRow
from valleyfill.outputs.assessment import Assessment
from valleyfill.outputs.charges import Charges
from valleyfill.outputs.report import report_html
from valleyfill.outputs.staging import publish
from valleyfill.outputs.summary import summary_of
from valleyfill.outputs.tables import PROFILES_HEADER, load_csv, profiles_csv, schedule_csv
from valleyfill_client.plan import Plan

if TYPE_CHECKING:
    from valleyfill.result import Result


def write_results(result: "Result", out: Path) -> dict[str, Any]:
    """Write the plans, the load, the report and the summary. Returns the summary."""
    assessment = Assessment(result)
    summary = summary_of(assessment)
    files = {
        "schedule.csv": schedule_csv(assessment.charges, result.invalid, result.zone),
        **profiles_file(profiles_csv(assessment.charges, result.zone), out),
        "load.csv": load_csv(assessment.grid, result.outlook.base_kw, result.ev_kw, result.zone),
        "report.html": report_html(assessment, summary),
        # Last, so that a script which waits for it finds the others.
        "summary.json": json.dumps(summary, indent=2, allow_nan=False) + "\n",
    }
    publish(out, files)
    return summary


def write_schedule(
    plans: Sequence[Plan],
    invalid: Sequence[InvalidRow],
    zone: tzinfo,
    out: Path,
    throttled: Set[str] = frozenset(),
) -> None:
    """Write the plans alone, as the EVs know them."""
    charges = Charges(plans, throttled)
    files = profiles_file(profiles_csv(charges, zone), out)
    publish(out, {**files, "schedule.csv": schedule_csv(charges, invalid, zone)})


def profiles_file(text: str | None, out: Path) -> dict[str, str | None]:
    """For `publish`. With no text an earlier run's file goes, but not a user's own of that name."""
    name = "profiles.csv"
    if text is not None:
        return {name: text}
    with suppress(OSError), (out / name).open(encoding="utf-8-sig", errors="replace") as file:
        if file.readline(100).removeprefix("transformer,") == PROFILES_HEADER:
            return {name: None}
    return {}
