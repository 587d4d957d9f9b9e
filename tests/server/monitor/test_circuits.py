"""What a live server shows of its network."""

import re
from pathlib import Path

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.server.monitor.sites import GARAGE, fleet, site
from tests.server.monitor.test_status import EVENING_S, declare, watched
from tests.street import at
from valleyfill_core.grid import Grid
from valleyfill_core.wiring import PHASES, Place
from valleyfill_protos.messages import Declaration
from valleyfill_server.monitor.loading import Loading, Steps, tree
from valleyfill_server.monitor.metrics import Metrics
from valleyfill_server.monitor.survey import Survey

OUTLOOK = site().on(Grid(int(EVENING_S), 900, 4))


def measured(steps):
    loading = Loading(OUTLOOK, steps)
    for name in tree(OUTLOOK.network):
        loading.measure(name)
    return loading


def test_the_currents_are_the_networks_own():
    rng = np.random.default_rng(1)
    ev_kw = {Place(name, phases): rng.random(4) for name in (GARAGE, "main") for phases in PHASES}
    steps = {place: Steps(np.arange(4.0), np.diff(kw, prepend=0)) for place, kw in ev_kw.items()}
    total_kw, amps = OUTLOOK.network.flows(OUTLOOK.own_kw, ev_kw)["main"]
    loads = [gauge.load for gauge in measured(steps).gauges["main"]]
    assert np.transpose(loads) == pytest.approx(np.c_[amps, total_kw])


@pytest.mark.parametrize(("overlap", "amps"), [(1e-7, 16), (0.01, 28)])
def test_power_that_passes_to_another_place_in_mid_slot_counts_once(overlap, amps):
    loading = measured(
        {
            Place(GARAGE, "L2"): Steps(np.array([-1, 1.5 + overlap]), np.array([3, -3])),
            Place(GARAGE, "L1L2"): Steps(np.array([1.5, 9]), np.array([6, -6])),
        }
    )
    assert loading.gauges[GARAGE][1].load == pytest.approx([16, amps, 16, 16])
    assert len(loading.breaches(by_evs=True)) == (amps > 16)


async def test_status_and_metrics_say_what_holds_whom_back():
    street, monitor = watched(*fleet(), forecast=site())
    street.run_until(EVENING_S + 60)
    status = await monitor.status()
    assert [(c["name"], c["held_evs"]) for c in status.survey.circuits] == [
        ("main", 0),
        (GARAGE, 1),
        ("shed", 1),
    ]
    holds = {tuple(hold.values()) for hold in status.survey.held_back}
    assert holds == {("cut", GARAGE, "L2"), ("out", "shed", "total")}
    warnings = status.warnings
    assert set(warnings) == {"no_circuit", "no_phases", "unknown_place", "unplaced", "curtailed"}
    assert warnings["unplaced"] == "the limits leave no room for 1 EV"
    assert "no circuit 'attic'" in warnings["unknown_place"]

    values = {
        (sample.name.removeprefix("valleyfill_circuit_"), *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(Metrics({}).render(status).decode())
        for sample in family.samples
    }
    assert values["peak_amps", GARAGE, "L2"] == pytest.approx(16, abs=0.1)
    assert (values["rating_amps", GARAGE, "L2"], values["rating_kw", "shed"]) == (16, 2)
    assert ("rating_kw", GARAGE) not in values
    manual = (Path(__file__).parents[3] / "docs/reference/server.md").read_text()
    names = {name for name, *_ in values if not name.startswith(("valleyfill_", "process_"))}
    assert names == set(re.findall(r"`valleyfill_circuit_(\w+)", manual))


async def test_it_tells_the_base_loads_breach_from_the_evs_and_both_from_the_limits():
    street, monitor = watched(forecast=site(garage_kw=(0, 0, 5), limit_kw=90))
    now = Declaration("a", 1, (7000,), 7000, 0, at(19).timestamp(), True, circuit="shed")
    declare(street, now._replace(phases="L1"))
    warnings = (await monitor.status()).warnings
    assert set(warnings) == {"base_over_rating", "evs_over_rating"}
    assert "L3, with up to 20.0 of 16 A, first at 2025-01-14 18:00" in warnings["base_over_rating"]
    assert re.search("'shed' total, with up to 7.0 of 2 kW, .* 19:00", warnings["evs_over_rating"])


async def test_a_census_keeps_to_the_moment_at_which_it_began(monkeypatch):
    street, monitor = watched(*fleet(), forecast=site())
    street.run_until(EVENING_S + 60)
    conclude = Survey.conclude

    def after_a_change(survey):
        street.unplug("cut")
        street.transformer.set_network(site(garage_kw=(9, 9, 9)).network, street.now_s)
        street.run_until(EVENING_S + 120)
        return conclude(survey)

    monkeypatch.setattr(Survey, "conclude", after_a_change)
    garage = (await monitor.status()).survey.circuits[1]
    assert (garage["use"], garage["held_evs"]) == (pytest.approx(1, abs=0.01), 1)
