"""Each claim of the paper, beside what was measured."""

from dataclasses import dataclass

import numpy as np

from valleyfill.paper.setting import HOUSEHOLDS
from valleyfill.paper.study import FEATURED, OUTPUT_ROUND, Study
from valleyfill_core.arrays import Floats

CLAIMED_RATIO = 0.026
CLAIMED_ESCAPE = 0.3
HEADER = ("Where", "The paper says", "Measured", "Agrees")


@dataclass(frozen=True)
class Claim:
    where: str
    says: str
    measured: str
    holds: bool | None
    """None where the paper gives no figure to hold it to."""

    def row(self) -> tuple[str, ...]:
        verdict = {True: "yes", False: "no", None: "n/a"}[self.holds]
        return self.where, self.says, self.measured, verdict


def claims(study: Study) -> list[Claim]:
    return [*_convergence(study), *_sub_optimality(study), *_deterministic_flows(study)]


def _convergence(study: Study) -> list[Claim]:
    run = study.runs[FEATURED][0]
    early, late = run.escape[6:11], run.escape[11:21]
    changes_kw = np.abs(run.totals_kw[[10, 20]] - run.totals_kw[[6, 11]]).max(axis=1) / HOUSEHOLDS
    means = study.mean(lambda run: run.escape)
    below = means[:, : OUTPUT_ROUND + 1].min(axis=1) < CLAIMED_ESCAPE
    return [
        Claim(
            "Fig. 4",
            f"With {FEATURED} EVs, the escape probability is 0.3 to 0.6 in rounds 6 to 10",
            _span(early),
            bool(early.min() >= 0.3 and early.max() <= 0.6),
        ),
        Claim(
            "Fig. 4",
            "It is below 0.3 in rounds 11 to 20",
            _span(late),
            bool(late.max() < CLAIMED_ESCAPE),
        ),
        Claim(
            "Fig. 4",
            "The load changes slightly from round 6 to 10, and hardly from 11 to 20",
            f"by at most {changes_kw[0]:.3f} and {changes_kw[1]:.3f} kW a household",
            None,
        ),
        Claim(
            "Fig. 5",
            "The mean escape probability falls below 0.3 within 20 rounds",
            f"for {below.sum()} of {len(below)} sizes; {_span(means[:, OUTPUT_ROUND])} in round 20",
            bool(below.all()),
        ),
    ]


def _sub_optimality(study: Study) -> list[Claim]:
    sizes = list(study.runs)
    few, many = sizes[0], sizes[-1]
    swing = study.mean(lambda run: _swing(run.totals_kw[OUTPUT_ROUND]))
    tilde, hat = study.mean(lambda run: run.r_tilde), study.mean(lambda run: run.r_hat)
    certified = max(run.certified_ratio for runs in study.runs.values() for run in runs)
    half = len(sizes) // 2
    slope = np.polyfit(np.log(sizes[half:]), np.log(hat[half:]), 1)[0]
    return [
        Claim(
            "Fig. 6",
            "The load is close to flat, even with 20 EVs",
            f"its standard deviation is {_swing(study.setting.base_kw):.2f} kW a household "
            f"without EVs, {swing[0]:.2f} with {few} and {swing[-1]:.2f} with {many}",
            None,
        ),
        Claim(
            "Fig. 7a",
            "The bound R̃ is below 2.6% for any number of EVs",
            f"at most {tilde.max():.2%}, with {sizes[tilde.argmax()]} EVs",
            bool(tilde.max() < CLAIMED_RATIO),
        ),
        Claim(
            "Fig. 7b",
            "For large N, the bound R̂ scales roughly as 1/N",
            f"as N to the power {slope:.2f}, from {sizes[half]} to {many} EVs",
            bool(abs(slope + 1) < 0.25),
        ),
        Claim(
            "Fig. 7b",
            "The two bounds get closer as N grows",
            f"R̂/R̃ is {hat[0] / tilde[0]:.1f} with {few} EVs "
            f"and {hat[-1] / tilde[-1]:.1f} with {many}",
            bool(abs(hat[-1] - tilde[-1]) < abs(hat[0] - tilde[0])),
        ),
        Claim(
            "Sec. V",
            "After 20 rounds the plan is within 2.6% of the optimum",
            f"within {certified:.2%} in every run, by the certificate",
            certified < CLAIMED_RATIO,
        ),
    ]


def _deterministic_flows(study: Study) -> list[Claim]:
    at_once, in_turn = study.at_once, study.in_turn
    dsc_kw = study.runs[FEATURED][0].totals_kw[OUTPUT_ROUND]
    return [
        Claim(
            "Prop. 1",
            "Deterministic EVs that answer at once all take the same start",
            f"starts among {FEATURED} EVs: {at_once.starts}; "
            f"peak {at_once.total_kw.max():,.0f} kW, against {dsc_kw.max():,.0f} kW by DSC",
            at_once.starts == 1,
        ),
        Claim(
            "Sec. III",
            "One EV at a time flattens the load too, but takes more rounds",
            f"peak {in_turn.total_kw.max():,.0f} kW after {in_turn.rounds:,} rounds",
            in_turn.rounds > OUTPUT_ROUND and _swing(in_turn.total_kw) < _swing(at_once.total_kw),
        ),
    ]


def _span(values: Floats) -> str:
    return f"{values.min():.2f} to {values.max():.2f}"


def _swing(total_kw: Floats) -> float:
    return float(total_kw.std() / HOUSEHOLDS)
