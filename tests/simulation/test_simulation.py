import math
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.release import first_release
from tests.simulation import parts, rules
from tests.simulation.world import World
from valleyfill_client.machine import orders
from valleyfill_client.machine.ev import EvState
from valleyfill_client.machine.outbox import Outbox
from valleyfill_client.machine.throttled import ThrottledEv
from valleyfill_core.transformer.ratings import Ratings
from valleyfill_server.machine import commit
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


def test_no_storm_of_faults_breaks_a_rule_for_throttled_evs():
    seeds = *range(6), 832, 1024, 1172, 1612, 2082, 3128, 4588, 6752
    worlds = [World(seed, parts, rules, throttling=True) for seed in seeds]
    for world in worlds:
        world.run()
    assert any(world.cars.checked for world in worlds), "the cars never came near the limit"
    assert any(world.starts > 1 for world in worlds), "no server crashed"


def test_a_start_that_a_clock_has_put_off_the_grid_is_not_moved_into_an_overload():
    (world := World(4273, parts, rules)).run()
    assert world.grants_checked and "server's clock" in world.mishaps


RARE = {
    "a gateway boots with its clock ahead, and takes a running charge for over": 9360,
    "the server's clock goes back while a gateway restarts": 9917,
    "a throttled EV with no time to spare sits on a slow gateway": 9530,
    "a throttled EV stops short, with no pause left": 8944,
}


@pytest.mark.parametrize("seed", RARE.values(), ids=RARE)
def test_a_rare_storm_breaks_no_rule(seed):
    world = World(seed, parts, rules, throttling=seed % 2 == 0, networked=seed % 5 < 2)
    world.run()
    assert world.cars.present


def test_no_storm_of_faults_breaks_a_rating():
    worlds = [World(seed, parts, rules, throttling=seed < 2, networked=True) for seed in range(8)]
    for world in worlds:
        world.run()
    assert max(world.cars.highest_use for world in worlds) > 0.95
    assert any(world.starts > 1 for world in worlds), "no server crashed"


@pytest.mark.parametrize(("inside", "complaint"), [(rules, "a grant"), (None, "the cars")])
def test_it_catches_a_car_that_is_not_counted_in_the_circuits_above_its_own(
    inside, complaint, monkeypatch
):
    weights = Ratings.weights

    def only_its_own(self, place):
        return weights(self, place) * [row.circuit in (None, place.circuit) for row in self.rows]

    monkeypatch.setattr(Ratings, "weights", only_its_own)
    with pytest.raises(AssertionError, match=f"{complaint} overload"):
        for seed in range(30):
            World(seed, parts, inside, only="none", networked=True).run()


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
    ("plant", "first", "complaint"),
    [
        (forget_the_old_start_of_a_moved_ev, 179, "breaks? the limit"),
        (announce_before_storing, 14, "announced before it was stored"),
        (send_each_update_only_once, 1, "not counted|not acknowledged|without a plan|each side"),
        (trust_a_clock_that_is_off, 1, "ends late|short, yet waits"),
    ],
)
def test_it_catches_a_planted_bug(plant, first, complaint, monkeypatch):
    """The `first` seed only saves time: it is one that has shown the bug."""
    plant(monkeypatch)
    with pytest.raises(AssertionError, match=complaint):
        for seed in range(first, first + 300):
            World(seed, parts, rules).run()


def raise_and_lower_at_once(monkeypatch):
    monkeypatch.setattr(commit, "_reserve", lambda *_: True)


def ignore_the_least_power(monkeypatch):
    terms = ThrottledEv._terms
    monkeypatch.setattr(
        ThrottledEv, "_terms", lambda *given: terms(*given)._replace(least_w=1, step_w=1)
    )


def pause_freely(monkeypatch):
    monkeypatch.setattr(ThrottledEv, "_most_starts", lambda _: 9)


def undercount_the_energy(monkeypatch):
    energy_wh = orders.energy_wh
    monkeypatch.setattr(orders, "energy_wh", lambda *given: 0.8 * energy_wh(*given))


def declare_a_slot_too_few(monkeypatch):
    as_charge = orders.as_charge

    def short(*given):
        charge = as_charge(*given)
        return charge._replace(shape_w=charge.shape_w[:-1] or charge.shape_w)

    monkeypatch.setattr(orders, "as_charge", short)


def revise_every_minute(monkeypatch):
    def tick(self, setting, now_s, random):
        if due := now_s >= self.waiting_since_s + 60:
            self.revise(now_s, random)
        return due

    monkeypatch.setattr(ThrottledEv, "tick", tick)
    monkeypatch.setattr(ThrottledEv, "tick_s", lambda self, *_: self.waiting_since_s + 61)


@pytest.mark.parametrize(
    ("plant", "inside", "first", "complaint"),
    [
        (forget_the_old_start_of_a_moved_ev, rules, 243, "a grant breaks the limit"),
        (raise_and_lower_at_once, None, 1073, "the cars break the limit"),
        (ignore_the_least_power, None, 0, "illegal"),
        (pause_freely, None, 2, "paused too often"),
        (undercount_the_energy, None, 15, "more than it asked for"),
        (declare_a_slot_too_few, rules, 0, "another profile on each side"),
        (revise_every_minute, None, 0, "never end"),
    ],
)
def test_it_catches_a_planted_bug_in_throttling(plant, inside, first, complaint, monkeypatch):
    plant(monkeypatch)
    for seed in range(first, first + 100):
        try:
            World(seed, parts, inside, throttling=True).run()
        except AssertionError as error:
            if complaint in str(error):  # One bug may break several rules.
                return
    pytest.fail("no seed shows the bug")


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
