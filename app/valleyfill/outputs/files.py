"""Which files a command leaves in `--out`."""

import json
from collections.abc import Sequence
from datetime import tzinfo
from pathlib import Path
from typing import TYPE_CHECKING, Any

from valleyfill.inputs import InvalidRow
from valleyfill.outputs.assessment import Assessment
from valleyfill.outputs.charges import Charges
from valleyfill.outputs.report import report_html
from valleyfill.outputs.staging import publish
from valleyfill.outputs.summary import summary_of
from valleyfill.outputs.tables import load_csv, schedule_csv
from valleyfill_client.plan import Plan

if TYPE_CHECKING:
    from valleyfill.result import Result


def write_results(result: "Result", out: Path) -> dict[str, Any]:
    """Write the schedule, the load, the report and the summary. Returns the summary."""
    assessment = Assessment(result)
    summary = summary_of(assessment)
    files = {
        "schedule.csv": schedule_csv(assessment.charges, result.invalid, result.zone),
        "load.csv": load_csv(assessment.grid, result.outlook.base_kw, result.ev_kw, result.zone),
        "report.html": report_html(assessment, summary),
        # Last, so that a script which waits for it finds the others.
        "summary.json": json.dumps(summary, indent=2, allow_nan=False) + "\n",
    }
    publish(out, files)
    return summary


def write_schedule(
    plans: Sequence[Plan], invalid: Sequence[InvalidRow], zone: tzinfo, out: Path
) -> None:
    """Write `schedule.csv` alone, as the EVs know it."""
    publish(out, {"schedule.csv": schedule_csv(Charges(plans), invalid, zone)})
