"""A gateway that has lost its transformer keeps to the room that it last knew at each place."""

from contextlib import closing
from dataclasses import replace
from random import Random

import pytest

from tests.circuits import NETWORK, fixed, throttled, use
from tests.site import Site
from tests.street import at
from valleyfill_client import Origin
from valleyfill_client.machine.machine import GatewayMachine
from valleyfill_client.runtime.state_file import StateFile
from valleyfill_core.wiring import Place

PLACES = {"h": ("hall", "L1"), "n": ("hall", "L2"), "y": ("yard", "L2"), "s": ("yard", "L3")}
SAID = {"n": {"circuit": "hall", "phases": "L2"}, "s": {"circuit": "yard", "phases": "L3"}}


def restarted(gateway, path, site):
    with closing(StateFile(path)) as file:
        file.save(gateway.evs, [], gateway.setting)
    with closing(StateFile(path)) as file:
        file.load()
        return GatewayMachine(Random(0), site.now_s, *file.take_loaded())


def alone(site, gateway, requests):
    gateway.lose_link(site.now_s)
    for each in requests:
        gateway.plug_in(each, site.now_s)
    gateway.work(at(19).timestamp() - 30)
    return [gateway.plan(ev_id) for ev_id in gateway.evs]


@pytest.mark.parametrize("ev", [fixed, throttled])
@pytest.mark.parametrize(
    ("newcomers", "lanes", "restart"),
    [("hn", 2, False), ("hn", 2, True), ("y", 1, False), ("s", 1, False), ("hnys", 1, True)],
)
def test_new_evs_keep_to_the_room_at_their_places(ev, restart, newcomers, lanes, tmp_path):
    """They are wired to its circuit, name that, or are strangers of either sort."""
    hidden = {"y-*": NETWORK.wiring["y-*"]} if "y" in newcomers else {}
    site = Site(network=replace(NETWORK, wiring={"h-*": NETWORK.wiring["h-*"]} | hidden))
    site.arrive(ev("h-0"))
    site.wait(18.01)
    gateway = restarted(site.gateway, tmp_path / "state", site) if restart else site.gateway
    requests = [ev(f"{who}-{n}", **SAID.get(who, {})) for who in newcomers for n in range(1, 6)]
    plans = alone(site, gateway, requests)
    assert {plan.origin for plan in plans[1:]} == {Origin.FALLBACK}
    assert 0.75 < use(plans, PLACES) <= 1
    assert sum(plan.energy_kwh for plan in plans) >= lanes * 3 * 3.68


def test_a_rule_that_overrules_its_own_is_heeded():
    network = replace(NETWORK, wiring=NETWORK.wiring | {"h-y*": Place("yard", "L1")})
    site = Site(network=network)
    site.arrive(fixed("h-0", 24, 26))
    site.wait(18.01)
    plans = alone(site, site.gateway, [throttled(f"h-y{n}") for n in range(8)])
    assert 0.75 < use(plans[1:], {"h": ("yard", "L1")}) <= 1
