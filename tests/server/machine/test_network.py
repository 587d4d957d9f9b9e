"""A transformer with phases and nested circuits, and gateways whose EVs hang on them."""

from dataclasses import replace
from random import Random

import pytest

from tests.circuits import CIRCUITS, NETWORK, fixed, throttled, use
from tests.site import Site
from tests.street import at, transformer
from valleyfill.offline import virtual
from valleyfill_client import Status
from valleyfill_core.series import Daily
from valleyfill_core.transformer.network import Circuit
from valleyfill_core.wiring import Place
from valleyfill_server.machine.forecast import Forecast

both_kinds = pytest.mark.parametrize("ev", [fixed, throttled])
PLACES = {"h": ("hall", "L1"), "y": ("yard", "L2"), "s": ("shed", "L1"), "n": ("hall", "L1")}
WITH_SHED = replace(NETWORK, circuits=CIRCUITS | {"shed": Circuit("root", 16)})


def ahead(requests):
    now_s, forecast = at(12).timestamp(), Forecast({"base": Daily.constant(0)}, network=NETWORK)
    server = transformer(now_s, forecast, live=False, expect=len(requests))
    street = virtual.Street(server, now_s, Random(0))
    for each in requests:
        street.plug_in(each)
    street.run_until()
    return list(street.plans(requests))


@both_kinds
def test_a_gateway_with_several_places_gets_the_plans_of_one_for_each(ev, monkeypatch):
    requests = [ev(f"{place}-{n}", 19, 24) for place in "hy" for n in range(4)]
    together = ahead(requests)
    monkeypatch.setattr(virtual, "EVS_PER_GATEWAY", 4)
    assert ahead(requests) == together
    assert {plan.status for plan in together} == {Status.SCHEDULED} and use(together, PLACES) <= 1


@both_kinds
@pytest.mark.parametrize("others", [[], ["h-1"]])
def test_an_unknown_circuit_is_unplaced_on_a_fixed_horizon(ev, others):
    lost, *rest = ahead([ev("s", circuit="shed"), *map(ev, others)])
    assert (lost.status, lost.cause) == (Status.UNPLACED, "the network has no circuit 'shed'")
    assert all(plan.status == Status.SCHEDULED for plan in rest)


@both_kinds
def test_an_unknown_circuit_is_unplaced_until_the_network_has_it(ev):
    site = Site(network=NETWORK)
    site.arrive(ev("s", circuit="shed", phases="L1"))
    (plan,) = site.wait(18.9)
    assert (plan.status, plan.start) == (Status.UNPLACED, None) and "'shed'" in plan.cause
    assert sum("no circuit" in text for text in site.gateway.warnings) == 1
    site.transformer.set_network(WITH_SHED, site.now_s)
    (plan,) = site.wait(18.91)
    assert (plan.status, plan.cause) == (Status.SCHEDULED, "")


@both_kinds
def test_an_ev_that_mends_its_phases_is_placed(ev):
    site = Site(network=NETWORK)
    assert "are not lines" in site.arrive(ev("n", circuit="hall", phases="L4"))[0].cause
    site.gateway.update(ev("n", circuit="hall", phases="L1"), site.now_s)
    assert site.wait(18.01)[0].status == Status.SCHEDULED


@both_kinds
def test_an_ev_that_names_a_full_circuit_instead_loses_its_plan(ev):
    narrow = replace(NETWORK, circuits=CIRCUITS | {"shed": Circuit("root", 5)})
    site = Site(network=narrow)
    assert site.arrive(ev("n", circuit="hall", phases="L1"))[0].start
    site.gateway.update(ev("n", circuit="shed", phases="L1"), site.now_s)
    assert site.wait(18.01)[0].status == Status.UNPLACED


def test_evs_whose_circuit_is_gone_are_all_told_so_at_once():
    site, place = Site(network=WITH_SHED), {"circuit": "shed", "phases": "L1"}
    site.arrive(throttled("s1", **place), fixed("s2", **place), fixed("s3", 19, 20, circuit="shed"))
    site.arrive(replace(fixed("s4", **place), power_kw=7))
    site.transformer.set_network(NETWORK, site.now_s)
    told = {(plan.status, plan.cause) for plan in site.wait(18.01)}
    assert told == {(Status.UNPLACED, "the network has no circuit 'shed'")}


@both_kinds
@pytest.mark.parametrize("change", ["rating", "wiring"])
def test_a_changed_network_moves_the_plans_that_break_it(ev, change):
    before = replace(NETWORK, circuits=CIRCUITS | {"hall": Circuit("root", 50)})
    if change == "wiring":
        before = replace(NETWORK, wiring={"h-*": Place("root", "L1")})
    site = Site(network=before)
    assert use(site.arrive(*(ev(f"h-{n}") for n in range(7))), PLACES) > 1
    site.transformer.set_network(NETWORK, site.now_s)
    plans = site.wait(18.01)
    assert use(plans, PLACES) <= 1 and sum(plan.energy_kwh for plan in plans) >= 4 * 3.68 - 0.01


def test_a_gateway_is_told_nothing_of_circuits_where_it_has_no_ev(monkeypatch):
    monkeypatch.setattr(virtual, "EVS_PER_GATEWAY", 2)
    site = Site(
        gateways=2, network=replace(NETWORK, wiring=NETWORK.wiring | {"h-9": Place("yard")})
    )
    views, receive = [], site.gateway.receive
    site.gateway.receive = lambda view, now_s: (views.append(view), receive(view, now_s))
    site.arrive(*map(fixed, ["h-1", "h-2", "y-1", "y-2"]))
    site.wait(18.01)
    rooms = [view.room for view in views if view.room]
    assert "hall" in repr(rooms[-1]) and "yard" not in repr(rooms) and "y-*" not in repr(rooms)
    assert len(rooms[-1].limits) == 3 + 3 + 1
    assert {view.round.headroom_w.max() for view in views if view.round} == {20 * 230}
    assert not any(view.places for view in views)
