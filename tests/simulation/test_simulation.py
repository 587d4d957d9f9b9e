import math
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.release import first_release
from tests.simulation import parts, rules
from tests.simulation.world import World
from valleyfill_client.machine.ev import EvState
from valleyfill_client.machine.outbox import Outbox
from valleyfill_server.machine.roster import EvRecord
from valleyfill_server.machine.transformer import Transformer

SEEDS = 30


@pytest.mark.parametrize("first", range(0, 300, 25))
def test_no_storm_of_faults_breaks_a_rule(first):
    worlds = [World(seed, parts, rules) for seed in range(first, first + 25)]
    for world in worlds:
        world.run()
    assert sum(world.grants_checked for world in worlds) > 25
    assert any(world.cars.checked for world in worlds), "the cars never came near the limit"
    assert any(world.starts > 1 for world in worlds), "no server crashed"


def forget_the_old_start_of_a_moved_ev(monkeypatch):
    monkeypatch.setattr(EvRecord, "possible_charges", lambda self: [*filter(None, [self.charge])])


def announce_before_storing(monkeypatch):
    advance = Transformer.advance

    def hasty(self, now_s):
        advance(self, now_s)
        self._saved_offers = math.inf

    monkeypatch.setattr(Transformer, "advance", hasty)


def send_each_update_only_once(monkeypatch):
    take_update = Outbox.take_update

    def once(self, now_s, clock):
        update, self.resend_s = take_update(self, now_s, clock), math.inf
        return update

    monkeypatch.setattr(Outbox, "take_update", once)


def trust_a_clock_that_is_off(monkeypatch):
    def as_given(self, setting, now_s):
        return self.request.plug_in.timestamp(), self.request.deadline.timestamp()

    monkeypatch.setattr(EvState, "stay_s", as_given)


@pytest.mark.parametrize(
    ("plant", "complaint"),
    [
        (forget_the_old_start_of_a_moved_ev, "breaks? the limit"),
        (announce_before_storing, "announced before it was stored"),
        (send_each_update_only_once, "not counted|not acknowledged|without a plan|each side"),
        (trust_a_clock_that_is_off, "ends late|short, yet waits"),
    ],
)
def test_it_catches_a_planted_bug(plant, complaint, monkeypatch):
    plant(monkeypatch)
    with pytest.raises(AssertionError, match=complaint):
        for seed in range(300):
            World(seed, parts, rules).run()


@pytest.mark.parametrize(
    ("mishap", "complaint"),
    [
        ("server's clock", "has moved in real time"),
        ("gateway's clock", "has moved in real time"),
        ("changed inputs", "is left to break the limit"),
        ("cut file", "the cars break the limit"),
        ("slow gateway", "was never served"),
        ("long outage", "the cars break the limit"),
    ],
)
def test_a_mishap_that_the_first_release_fails_is_survived(mishap, complaint):
    assert complaint in faults_of_the_first_release(mishap)
    for seed in range(SEEDS):
        World(seed, parts, rules, only=mishap).run()


def test_the_first_release_passes_when_nothing_goes_wrong():
    assert faults_of_the_first_release("none") == ""


def faults_of_the_first_release(mishap):
    command = [sys.executable, "-m", "tests.simulation.first_release", mishap, str(SEEDS)]
    env = os.environ | {"PYTHONPATH": str(first_release())}
    root = Path(__file__).parents[2]
    return subprocess.run(
        command, cwd=root, env=env, capture_output=True, text=True, check=True
    ).stdout
