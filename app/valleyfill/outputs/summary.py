"""The content of `summary.json`. Every key is always there, and None where it does not apply."""

import math
from collections import Counter
from typing import TYPE_CHECKING, Any

from valleyfill.outputs.assessment import Assessment
from valleyfill.outputs.cautions import cautions
from valleyfill_client.plan import Status
from valleyfill_core.transformer.dsc import ratio_bounds, theorem_4_gap
from valleyfill_server.machine.outcome import relative_gap

if TYPE_CHECKING:
    from valleyfill.result import Result

_STATUSES = (Status.SCHEDULED, Status.SHORT, Status.CURTAILED, Status.UNPLACED, Status.DROPPED)


def summarise(result: "Result") -> dict[str, Any]:
    return summary_of(Assessment(result))


def summary_of(assessment: Assessment) -> dict[str, Any]:
    result, outcome = assessment.result, assessment.result.outcome
    statuses = Counter(assessment.charges.statuses)
    plan, circuits = assessment.measures(result.ev_kw), assessment.circuits
    summary = {
        "method": result.method,
        "goal": result.forecast.goal,
        "evs": len(result.plans),
        "throttled": int(assessment.charges.throttled.sum()),
        "left_early": len(assessment.result.left_early),
        "statuses": {str(s): statuses[s] for s in _STATUSES} | {"invalid": len(result.invalid)},
        "outside": result.outside,
        "short_through": _short_through(assessment),
        "negotiations": result.negotiations,
        "rounds": result.rounds,
        "equilibrium": bool(outcome and outcome.equilibrium),
        "escape_probability": (
            outcome.rounds[-1].escape_probability if outcome and outcome.rounds else None
        ),
        **plan,
        "peak_drawn_kw": float((result.outlook.base_kw + assessment.drawn_w / 1000).max()),
        **_sharing(assessment, plan["energy_kwh"]),
        **_certificate(result, plan["objective"]),
        "theorem_4": _theorem_4(assessment),
        **_yardsticks(assessment, plan["objective"]),
        "circuits": circuits.figures() if circuits else None,
        "held_back": circuits.held_back() if circuits else None,
        "warnings": [*result.warnings, *cautions(assessment)],
    }
    return {key: _strict(value) for key, value in summary.items()}


def _short_through(assessment: Assessment) -> dict[str, Any] | None:
    if (counts := assessment.needlessly_short()) is None:
        return None
    return {
        "slot_rounding": {"evs": counts[0], "flag": "--slot-minutes"},
        "horizon": {"evs": counts[1], "flag": "--hours"},
    }


def _sharing(assessment: Assessment, energy_kwh: float) -> dict[str, float | None]:
    if not assessment.is_limited:
        return dict.fromkeys(("fits_kwh", "most_kwh", "lowest_share"))
    most_kwh = assessment.result.most_kwh
    # Each plan is rounded to watts, so a tight bound can be a hair too low.
    if most_kwh is not None and math.isclose(most_kwh, energy_kwh, rel_tol=1e-4, abs_tol=1e-3):
        most_kwh = max(most_kwh, energy_kwh)
    return {
        "fits_kwh": float(assessment.fits_kwh.sum()),
        "most_kwh": most_kwh,
        "lowest_share": assessment.lowest_share(),
    }


def _certificate(result: "Result", objective: float) -> dict[str, Any]:
    """The objective of the goal "soon" only ranks the slots, so a gap in it would mean nothing."""
    if not result.outcome or result.outcome.lower_bound is None or result.forecast.goal == "soon":
        return dict.fromkeys(("lower_bound", "gap", "absolute_gap", "unprobed"))
    # The two were summed in different orders, so a tight bound can be a hair too high.
    bound = min(result.outcome.lower_bound, objective)
    return {
        "lower_bound": bound,
        "gap": relative_gap(objective, bound) if result.forecast.is_flattening() else None,
        "absolute_gap": objective - bound,
        "unprobed": result.outcome.unprobed,
    }


def _theorem_4(assessment: Assessment) -> dict[str, float] | None:
    """Only for the paper's own problem: one negotiation of starts that flattens, with no limit."""
    result = assessment.result
    in_paper = result.outcome and result.forecast.is_flattening() and not assessment.is_limited
    if result.throttled or not (in_paper and result.ev_kw.any() and result.total_kw.any()):
        return None
    shapes = assessment.shapes()
    r_tilde, r_hat = ratio_bounds(shapes, result.outlook.base_kw, result.ev_kw)
    return {"absolute_gap": theorem_4_gap(shapes), "r_tilde": r_tilde, "r_hat": r_hat}


def _yardsticks(assessment: Assessment, objective: float) -> dict[str, Any]:
    baselines, known, share = assessment.baselines, assessment.result.hindsight, None
    on_arrival = None if baselines is None else assessment.measures(baselines.on_arrival_kw)
    hindsight = None if known is None else assessment.measures(known.ev_kw)
    # Less energy has a lower objective, which would pass for a gain.
    curtailed = assessment.denied_kwh[assessment.charges.throttled].any()
    curtailed |= bool(assessment.result.left_early)
    if on_arrival and hindsight and not curtailed and assessment.result.forecast.goal == "flat":
        gain = on_arrival["objective"] - hindsight["objective"]
        if gain > 1e-12 * abs(on_arrival["objective"]):
            share = (on_arrival["objective"] - objective) / gain
    return {"on_arrival": on_arrival, "hindsight": hindsight, "hindsight_share": share}


def _strict(value: object) -> object:
    """JSON has no infinity and no NaN, which a user's own cost may give."""
    if isinstance(value, dict):
        return {key: _strict(inner) for key, inner in value.items()}
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value
