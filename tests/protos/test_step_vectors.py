"""The published vectors, against the step and against docs/protocol.md taken literally."""

import json
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest

from tests.core.literal import simplex_qp
from tests.core.rounds import odds_of
from valleyfill_core import Request
from valleyfill_core.ev.step import Step
from valleyfill_core.grid import Grid
from valleyfill_core.shape import window
from valleyfill_core.signal import Signal

VECTORS = json.loads((Path(__file__).parents[2] / "protos" / "step-vectors.json").read_text())
each_vector = pytest.mark.parametrize("vector", VECTORS, ids=lambda vector: vector["name"])


@each_vector
def test_our_step_gives_the_vector(vector):
    asked, round_ = vector["request"], dict(vector["round"])
    stay = (datetime.fromtimestamp(asked[name], UTC) for name in ("plug_in_s", "deadline_s"))
    request = Request("ev", *stay, asked["energy_kwh"], asked["power_kw"])
    ev = window(request, Grid(**round_.pop("grid")))
    assert [list(ev.shape.mean_w), ev.first, ev.last] == [
        vector[k] for k in ("shape_w", "first", "last")
    ]
    signal = Signal(
        **{k: np.array(v, float) if isinstance(v, list) else v for k, v in round_.items()}
    )
    odds = odds_of(Step(ev, 0), signal, vector["accepted"])
    assert odds == pytest.approx(vector["probabilities"][ev.first : ev.last + 1], abs=1e-9)


@each_vector
def test_the_manual_gives_the_vector(vector):
    round_, shape, slots = vector["round"], vector["shape_w"], vector["round"]["grid"]["slots"]

    def profile(start):
        return np.roll(np.r_[shape, np.zeros(slots - len(shape))], start) * (start >= 0)

    own, peak_w = profile(vector["accepted"]), vector["request"]["power_kw"] * 1000
    load, others = round_["load_w"] - own, round_["crowd"] - 1
    if round_.get("remark_4"):
        load, others = np.array(round_["load_w"]), round_["crowd"]
    excess = np.clip(peak_w * (own == 0) - round_.get("headroom_w", np.inf), 0, peak_w)
    starts = np.arange(vector["first"], vector["last"] + 1)
    if "surcharge_w" not in round_:
        starts = np.array([start for start in starts if not excess[profile(start) > 0].any()])
    profiles = np.array([profile(start) for start in starts])
    prices = profiles @ load + (profiles > 0) @ (excess * round_.get("surcharge_w", 0))

    odds = np.zeros(slots)
    if others:
        odds[starts] = simplex_qp(profiles @ profiles.T, prices / others - profiles @ own)
    else:
        odds[starts[prices.argmin()]] = 1
    assert odds == pytest.approx(vector["probabilities"], abs=1e-9)
