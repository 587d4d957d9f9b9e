"""What the summary, the report and a real server's page show of a network."""

import json
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest
from playwright.sync_api import expect

from tests.browser import WIDTHS, browser, layout_faults, visit  # noqa: F401
from tests.processes import address_of, started, valleyfill, wait_for
from tests.server.monitor.sites import GARAGE, fleet, site
from tests.street import HOUR_S, MIDNIGHT_S, request
from valleyfill.offline.planning import negotiate
from valleyfill.outputs import describe, summarise, write_results
from valleyfill_core.grid import Grid
from valleyfill_core.transformer.network import Circuit
from valleyfill_core.wiring import Place
from valleyfill_server.machine.settings import Settings

GRID = Grid(MIDNIGHT_S + 12 * HOUR_S, 900, 96)


def planned(forecast, requests):
    return negotiate(Settings(seed=1), GRID, forecast, requests)


@pytest.fixture(scope="module")
def result():
    return planned(site(), fleet())


def test_the_summary_has_the_tree_and_what_holds_whom_back(result):
    summary = summarise(result)
    main, garage, shed = summary["circuits"]
    assert (main["parent"], garage["parent"], len(main["gauges"])) == (None, "main", 7)
    assert garage["gauges"][1] == {
        "name": "L2",
        "unit": "A",
        "rating": 16,
        "peak": pytest.approx(16, abs=0.1),
        "base_peak": 4,
        "on_arrival_peak": 32,
    }
    assert (shed["use"], shed["on_arrival_use"], shed["held_evs"]) == (0, 3.5, 1)
    assert summary["fits_kwh"] == 102
    assert summary["theorem_4"] is None
    no_circuit, no_phases, *left_out = summary["warnings"]
    assert no_circuit.startswith("1 EV names no circuit")
    assert no_phases.startswith("1 EV names no phases")
    assert left_out == [
        '1 EV unplaced, as "shed" in total leaves no room: "out"',
        "1 EV unplaced, as the network has no circuit 'attic': \"lost\"",
        f'1 EV curtailed, as "{GARAGE}" on L2 leaves room for only part of the energy: "cut"',
    ]
    assert "0.0%  total 0.0 of 2 kW, against 350.0% on arrival; holds back 1" in describe(summary)


def test_a_server_finds_the_same_without_the_windows(result):
    places = {each.ev_id: Place(each.circuit or "", each.phases or "") for each in fleet()}
    summary = summarise(replace(result, requests=None, declared_places=places))
    assert summary["held_back"] == [
        {"ev_id": "cut", "circuit": GARAGE, "gauge": "L2"},
        {"ev_id": "out", "circuit": "shed", "gauge": "total"},
    ]
    assert summary["circuits"][1]["on_arrival_use"] is None


def test_the_limit_on_the_total_is_named_where_it_is_the_tightest():
    summary = summarise(planned(site(limit_kw=8), [request(circuit="main", phases="L1")]))
    assert summary["warnings"][-1] == '1 EV unplaced, as --limit-kw leaves no room: "a"'


def test_broken_ratings_are_named_with_their_cause(result):
    outlook = site(garage_kw=(0, 2, 5)).on(GRID)
    base, evs = summarise(replace(result, outlook=outlook))["warnings"][2:4]
    assert base.startswith("the base load alone is over a rating")
    assert base.endswith(
        "L3, with up to 20.0 of 16 A (2025-01-14T12:00+00:00 to 2025-01-15T12:00+00:00)"
    )
    assert evs.startswith("charging that could not be refused")
    assert "on L2, with up to 20.0 of 16 A (2025-01-14T18:00" in evs


def test_of_many_circuits_a_terminal_gets_the_most_pressing():
    flats = {f"flat-{number}": Circuit("shed", kw=9) for number in range(50)}
    lines = describe(summarise(planned(site(**flats), [request(circuit="flat-49", power_kw=2)])))
    assert "            flat-49" in lines
    assert lines.endswith("and 41 more circuits")


def test_the_report_draws_the_circuit_that_is_chosen(result, browser, tmp_path):  # noqa: F811
    write_results(result, tmp_path)
    with visit(browser, (tmp_path / "report.html").as_uri(), WIDTHS[1]) as seen:
        page = seen.page
        page.wait_for_selector("body.drawn")
        expect(page.locator("h3")).to_have_text(GARAGE)
        expect(page.get_by_role("row", name="cut")).to_contain_text(f'"{GARAGE}" on L2')
        page.get_by_role("button", name="main").click()
        expect(page.locator(".chosen .legend")).to_contain_text("primary L1-L2")
        assert (layout_faults(page), seen.errors, page.locator("img").count()) == ([], [], 0)


def test_a_real_server_shows_its_network(browser, tmp_path):  # noqa: F811
    base, network = tmp_path / "base.csv", tmp_path / "network.toml"
    base.write_text("time,kw\n00:00,3\n12:00,3\n")
    network.write_text(
        f"voltage_v = 250\n[circuits.main]\nkw = 50\n"
        f"[circuits.'{GARAGE}']\nparent = 'main'\namps = 16\n"
    )
    flags = "--base", base, "--network", network, "--listen=127.0.0.1:0", "--http=127.0.0.1:0"
    with started("serve", *flags) as server:
        address, url = address_of(server), wait_for(server, r"http://\S+")[0]
        soon, later = (datetime.now(UTC) + timedelta(hours=hours) for hours in (2, 5))
        stay = f"--plug-in={soon.isoformat()}", f"--deadline={later.isoformat()}", "--id=a"
        needs = "--energy-kwh=18", "--power-kw=7", "--min-power-kw=1"
        valleyfill("ev", "--server", address, *stay, *needs, "--circuit", GARAGE, "--phases=L2")
        with visit(browser, url, WIDTHS[0]) as seen:
            page = seen.page
            garage = page.get_by_role("button", name=GARAGE)
            expect(garage).to_contain_text("L2 16.0 of 16 A · holds back 1 EV")
            expect(page.locator("#amps .legend")).to_contain_text("L3Rating")
            assert layout_faults(page) == []
            page.get_by_role("button", name="main").click()
            expect(page.locator("#power .legend")).to_contain_text("totalRating")
            expect(page.locator("#amps")).to_be_hidden()
            garage.click()
            expect(page.locator("#amps")).to_be_visible()
            assert (seen.errors, page.locator("img").count()) == ([], 0)
        status = json.loads(valleyfill("status", "--server", address, "--json").stdout)
        words = valleyfill("status", "--server", address).stdout
    assert status["held_back"] == [{"ev_id": "a", "circuit": GARAGE, "gauge": "L2"}]
    assert status["circuits"][0]["parent"] is None
    assert f'Held      a, by "{GARAGE}" on L2' in words
