"""Figures 4 to 7 and the deterministic flows, as one page."""

from typing import Any

from plotly.colors import sample_colorscale

from valleyfill.outputs import page
from valleyfill.outputs.page import Figure, Section, Table
from valleyfill.paper.claims import CLAIMED_ESCAPE, CLAIMED_RATIO, HEADER, claims
from valleyfill.paper.setting import CHARGE_HOURS, HOUSEHOLDS, POWER_KW, SLOTS
from valleyfill.paper.study import FEATURED, OUTPUT_ROUND, Study
from valleyfill_core.arrays import Floats

Trace = dict[str, Any]


def render(study: Study) -> str:
    table = Table(HEADER, [claim.row() for claim in claims(study)], text_columns=len(HEADER))
    sections = [_figure_4, _figure_5, _figure_6, _figure_7, _flows]
    return page.render_page(
        "The paper's case study",
        [Section("Claims", [table]), *(section(study) for section in sections)],
        subtitle=caption(study),
        warnings=study.setting.warnings,
    )


def caption(study: Study) -> str:
    return (
        f"{HOUSEHOLDS} households, and EVs that charge at {POWER_KW} kW for {CHARGE_HOURS} hours. "
        f"Base load: {study.setting.source}. Seed {study.seed}."
    )


def _figure_4(study: Study) -> Section:
    run = study.runs[FEATURED][0]
    figures = [
        _load_figure(
            study,
            {f"Round {k}: {run.escape[k]:.2f}": run.totals_kw[k] for k in range(first, first + 5)},
        )
        for first in range(1, OUTPUT_ROUND, 5)
    ]
    text = f"One run with {FEATURED} EVs. The legend gives each round's escape probability."
    return Section("Figure 4: the first 20 rounds", [text, *figures])


def _figure_5(study: Study) -> Section:
    means = study.mean(lambda run: run.escape)
    traces = [
        {"y": mean.tolist(), "name": f"{evs} EVs", "mode": "lines", "line": {"color": colour}}
        for evs, mean, colour in zip(study.runs, means, _ramp(len(means)), strict=True)
    ]
    figure = _figure(traces, "Round", "Escape probability", shapes=[_rule(CLAIMED_ESCAPE)])
    text = (
        f"The chance that the next round changes the plan: the mean of {len(study.runs[FEATURED])} "
        f"runs. The dashed line is the paper's {CLAIMED_ESCAPE}."
    )
    return Section("Figure 5: escape probability", [text, figure])


def _figure_6(study: Study) -> Section:
    loads_kw = {f"{evs} EVs": runs[0].totals_kw[OUTPUT_ROUND] for evs, runs in study.runs.items()}
    return Section("Figure 6: the load after 20 rounds", [_load_figure(study, loads_kw)])


def _figure_7(study: Study) -> Section:
    def curve(name: str, ratios: Floats, colour: str) -> Trace:
        percents = (100 * ratios).tolist()
        return {"x": list(study.runs), "y": percents, "name": name, "line": {"color": colour}}

    tilde = curve("Bound R̃", study.mean(lambda run: run.r_tilde), page.TEAL)
    hat = curve("Bound R̂", study.mean(lambda run: run.r_hat), page.ORANGE)
    certified = curve("Certified", study.mean(lambda run: run.certified_ratio), page.BLUE)
    titles = "EVs", "Above the optimum, %"
    return Section(
        "Figure 7: bounds on the sub-optimality ratio",
        [
            f"(a) The dashed line is the paper's {CLAIMED_RATIO:.1%}. The certified bound is not "
            "in the paper: the transformer proves it from the EVs' answers.",
            _figure([tilde, certified], *titles, shapes=[_rule(100 * CLAIMED_RATIO)]),
            "(b) R̂ leaves the base load out.",
            _figure([tilde, hat], *titles),
        ],
    )


def _flows(study: Study) -> Section:
    loads_kw = {
        f"All at once, round {study.at_once.rounds}": study.at_once.total_kw,
        f"One at a time, round {study.in_turn.rounds:,}": study.in_turn.total_kw,
        f"DSC, round {OUTPUT_ROUND}": study.runs[FEATURED][0].totals_kw[OUTPUT_ROUND],
    }
    text = f"Each of {FEATURED} EVs takes its cheapest start, with no draw."
    return Section("The deterministic flows", [text, _load_figure(study, loads_kw)])


def _load_figure(study: Study, loads_kw: dict[str, Floats]) -> Figure:
    setting = study.setting

    def steps(name: str, load_kw: Floats, colour: str) -> Trace:
        values = (load_kw / HOUSEHOLDS).round(4).tolist()
        line = {"color": colour, "shape": "hv", "width": 1.5}
        return {"y": [*values, values[-1]], "name": name, "mode": "lines", "line": line}

    few = len(loads_kw) < len(page.PALETTE)
    colours = page.PALETTE[: len(loads_kw)] if few else _ramp(len(loads_kw))
    traces = [steps("Base load", setting.base_kw, page.PALE) | {"fill": "tozeroy"}]
    traces += [steps(*load, colour) for load, colour in zip(loads_kw.items(), colours, strict=True)]
    figure = _figure(traces, "Time of day", "kW a household")
    ticks = list(range(0, SLOTS + 1, 24))
    labels = [f"{setting.time(slot):%H:%M}" for slot in ticks]
    figure["layout"]["xaxis"] |= {"tickvals": ticks, "ticktext": labels}
    return figure


def _figure(traces: list[Trace], x_title: str, y_title: str, **layout: Any) -> Figure:
    axes = {
        "xaxis": {"title": {"text": x_title}},
        "yaxis": {"title": {"text": y_title}, "rangemode": "tozero"},
    }
    return {"data": traces, "layout": {**axes, "legend": {"traceorder": "normal"}, **layout}}


def _rule(y: float) -> dict[str, Any]:
    line = {"color": page.RED, "dash": "dash", "width": 1}
    return {"type": "line", "xref": "paper", "x0": 0, "x1": 1, "y0": y, "y1": y, "line": line}


def _ramp(count: int) -> list[str]:
    """Colours for an ordered family of curves. The scale's pale end would not show on white."""
    return list(sample_colorscale("Viridis", count, high=0.9))
