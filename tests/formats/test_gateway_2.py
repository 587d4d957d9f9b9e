import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.formats.write_samples import ODD_ID, THROTTLED
from tests.processes import free_address
from tests.site import amps, car, energy_kwh, pauses
from tests.street import at, clock_from, request
from valleyfill_client import Curve, Origin, StateFileError, Status, connect

SAMPLE = Path(__file__).with_name("gateway-2.json")


def holds(new, old):
    """Whether all of `old` is in `new`, which may have more fields."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], old[key]) for key in old)
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == old


async def test_a_state_file_of_format_2_opens_whole(tmp_path):
    path, old = tmp_path / SAMPLE.name, json.loads(SAMPLE.read_text())
    shutil.copy(SAMPLE, path)
    assert (old["version"], old["left"], old["setting"]["room"]["limits"][0][0][8]) == (
        2,
        ["left"],
        2e4,
    )
    slow_h = 1 / 6  # As the gateway's clock was when it wrote the file.
    clock, written = clock_from(18 - slow_h), path.stat().st_ino
    async with connect(free_address(), state_file=path, clock=clock) as gateway:
        plans = {ev_id: await ev.plan() for ev_id, ev in gateway.evs.items()}
        assert [(plan.ev_id, plan.status, plan.origin) for plan in plans.values()] == [
            (ODD_ID, Status.SCHEDULED, Origin.TRANSFORMER),
            ("hurried", Status.SCHEDULED, Origin.IMMEDIATE),
            ("too big", Status.UNPLACED, Origin.TRANSFORMER),
            ("throttled", Status.SCHEDULED, Origin.TRANSFORMER),
        ]
        throttled = plans["throttled"]
        assert gateway.evs["throttled"].request == THROTTLED
        assert (amps(throttled, 18), pauses(throttled)) == (16, 1)
        # Its meter showed 0.5 kWh more than its orders had given.
        assert energy_kwh(throttled) == pytest.approx(19.5, abs=0.05)
        assert plans[ODD_ID].start == at(26 - slow_h)
        curve = Curve((3, 7, 7, 2), 1800)
        assert gateway.evs["hurried"].request == request("hurried", curve=curve, start_delay_s=60)
        gateway.evs[ODD_ID].pin()  # As it was, but now it is written anew.
    del old["version"]
    assert path.stat().st_ino != written and holds(json.loads(path.read_text()), old)


@pytest.mark.parametrize(
    "damage",
    [
        {"orders": None},
        {"orders": []},
        {"orders": [[1.7e9, 3680]]},
        {"orders": [[1.7e9, -5], [1.8e9, 0]]},
        {"orders": [[1.8e9, 3680], [1.7e9, 0]]},
        {"orders": [[1.7e9, 3680], [1e300, 0]]},
        {"orders": [[1.7e9, "3680"], [1.8e9, 0]]},
        {"hold_until_s": 1e300},
        {"drift_wh": 10**400},
        {"intake": {"most_w": "6", "rogue_w": 0, "doubt": None}},
        {"intake": {"most_w": None, "rogue_w": 0, "doubt": [1]}},
    ],
)
async def test_a_damaged_throttled_ev_is_refused_and_the_file_left_alone(tmp_path, damage):
    path, state = tmp_path / SAMPLE.name, json.loads(SAMPLE.read_text())
    state["cars"][-1] |= damage
    path.write_text(text := json.dumps(state))
    with pytest.raises(StateFileError, match="is damaged"):
        async with connect(free_address(), state_file=path):
            pass
    assert path.read_text() == text


@pytest.mark.parametrize("count", [1.0, np.int64(1)])
async def test_any_whole_number_of_pauses_is_read_back(tmp_path, count):
    more = {"state_file": tmp_path / SAMPLE.name, "clock": clock_from(18)}
    async with connect(free_address(), **more) as gateway:
        gateway.plug_in(car(max_pauses=count))
    async with connect(free_address(), **more) as gateway:
        assert gateway.evs["a"].request == car(max_pauses=1)
