"""The job for one transformer: negotiate, and boil the result down to what the region shows."""

from dataclasses import dataclass
from typing import Any

from valleyfill.case import Case
from valleyfill.offline.planning import negotiate
from valleyfill.outputs.assessment import Assessment
from valleyfill.outputs.axis import TimeAxis
from valleyfill.outputs.load_charts import load_chart
from valleyfill.outputs.page import Figure
from valleyfill.outputs.summary import summary_of
from valleyfill.outputs.tables import load_csv, profiles_csv, schedule_csv
from valleyfill.region.overload import Overload, overload_of
from valleyfill_server.machine.settings import Settings


@dataclass(frozen=True, kw_only=True)
class Planned:
    """The summary, the tables and the chart are those of `valleyfill run`."""

    summary: dict[str, Any]
    overload: Overload | None
    schedule_csv: str
    profiles_csv: str | None
    load_csv: str
    chart: Figure
    chart_zone: str


def plan_transformer(case: Case, settings: Settings) -> Planned:
    result = case.annotate(negotiate(settings, case.grid, case.forecast, case.requests))
    assessment, axis = Assessment(result), TimeAxis(case.grid, case.zone)
    return Planned(
        summary=summary_of(assessment),
        overload=overload_of(assessment),
        schedule_csv=schedule_csv(assessment.charges, case.invalid, case.zone),
        profiles_csv=profiles_csv(assessment.charges, case.zone),
        load_csv=load_csv(case.grid, result.outlook.base_kw, result.ev_kw, case.zone),
        chart=load_chart(assessment, axis),
        chart_zone=axis.name,
    )
