"""Whose clock the transformer believes. Each number is how far a clock is ahead of its own."""

import pytest

from valleyfill_protos.messages import Clock
from valleyfill_server.machine.roster import Session
from valleyfill_server.machine.timekeeper import SETTLE_S, Timekeeper

RIGHT = Clock(0, True)


def gateways(*clocks):
    return [Session("", 0, evs={"a": None}, clock=clock) for clock in clocks]


@pytest.mark.parametrize(
    ("own_s", "clocks", "at_once_s", "settled_s"),
    [
        pytest.param(3, [], 0, 0, id="a slip"),
        pytest.param(7200, [], 0, 7200, id="no witness"),
        pytest.param(7200, [RIGHT], 0, 0, id="outvoted"),
        pytest.param(7200, [None], 0, 0, id="a gateway that tells no time"),
        pytest.param(20, [RIGHT], 0, 20, id="too small to vote on"),
        pytest.param(7200, [Clock(7199, False)], 7200, None, id="set right"),
        pytest.param(7200, [Clock(7199, False), RIGHT], 0, 7200, id="a tie"),
        pytest.param(0, [Clock(-10_800, False)] * 3, 0, 0, id="gateways that never agreed"),
        pytest.param(0, [Clock(-7200, True)], -7200, None, id="restarted with a wrong clock"),
        pytest.param(0, [Clock(-7200, True), RIGHT], 0, 0, id="one against one"),
    ],
)
def test_the_verdict(own_s, clocks, at_once_s, settled_s):
    keeper, sessions = Timekeeper(), gateways(*clocks)
    assert keeper.step_s(own_s, 0, sessions, True) == at_once_s
    if settled_s is not None:
        assert keeper.step_s(own_s, SETTLE_S, sessions, False) == settled_s


def test_a_clock_that_was_outvoted_is_not_believed_once_the_witnesses_have_gone():
    keeper = Timekeeper()
    keeper.step_s(7200, 0, gateways(RIGHT), False)
    assert keeper.step_s(7200, 10 * SETTLE_S, [], False) == 0
    assert keeper.own_s == 7200


def test_a_jump_that_is_soon_undone_is_never_followed():
    keeper = Timekeeper()
    steps_s = [keeper.step_s(86_400 * (now_s < 5), now_s, [], False) for now_s in range(200)]
    assert not any(steps_s)
