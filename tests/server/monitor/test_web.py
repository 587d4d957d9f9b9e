"""The live page of a real server, in a real browser."""

import re
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect

from tests.browser import WIDTHS, browser, layout_faults, visit  # noqa: F401
from tests.processes import address_of, started, valleyfill, wait_for

expect.set_options(timeout=60_000)
MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    base = tmp_path_factory.mktemp("site") / f"{MARKUP}.csv"
    base.write_text("time,kw\n00:00,20\n12:00,20\n")
    flags = "--listen 127.0.0.1:0 --http 127.0.0.1:0 --limit-kw 40 --tz Asia/Kolkata"
    with started("serve", "--base", base, *flags.split()) as server:
        yield server, base, address_of(server), wait_for(server, r"http://\S+")[0]


@pytest.mark.parametrize(
    ("method", "path", "host", "code"),
    [
        ("GET", "/", "localhost:80", 200),
        ("GET", "/metrics", "[::1]:80", 200),
        ("GET", "/page/status", "foreign.example", 421),
        ("POST", "/page/status", "localhost", 405),
        ("GET", "/page/../web.py", "localhost", 404),
    ],
)
def test_it_only_shows_and_only_under_a_loopback_name(site, method, path, host, code):
    connection = HTTPConnection(urlsplit(site[-1]).netloc)
    connection.request(method, path, headers={"Host": host})
    assert connection.getresponse().status == code
    connection.close()


@pytest.mark.parametrize("width", WIDTHS)
def test_no_label_overlaps_or_is_cut_off(site, browser, width):  # noqa: F811
    """Four days from midnight, so that a label with its day stands in the chart's corner."""
    midnight = datetime(2025, 3, 1, tzinfo=UTC)
    edges = [f"{midnight + timedelta(hours=hour):%a %H:%M}" for hour in range(97)]
    loads = dict.fromkeys(("base_kw", "total_kw", "limit_kw", "target_kw"), [145_000] * 96)
    with visit(browser, site[-1], width) as seen:
        page = seen.page
        status = page.request.get(f"{site[-1]}page/status").json()
        status |= {"edges": edges, "slot_s": 3600, **loads}
        page.route("**/status", lambda route: route.fulfill(json=status))
        expect(page.locator(".legendtext")).to_have_count(4)
        assert layout_faults(page) == []

        page.route("**/status", lambda route: route.abort())
        expect(page.locator("#link")).to_have_text("No answer from the server")
        assert layout_faults(page) == []


def test_the_page_follows_its_server(site, browser):  # noqa: F811
    server, base, address, url = site
    with visit(browser, url) as seen:
        page = seen.page
        expect(page.locator("#link")).to_have_text("Live")
        expect(page.locator("#time")).to_contain_text("IST")
        expect(page.locator("#peak")).to_have_text("20 kW")
        expect(page.locator(".legendtext")).to_have_text(["Base load", "With EVs", "Limit"])
        expect(page.locator("#warnings")).to_be_hidden()

        soon, later = (datetime.now(UTC) + timedelta(hours=hours) for hours in (2, 9))
        stay = "--plug-in", soon.isoformat(), "--deadline", later.isoformat()
        valleyfill("ev", "--server", address, "--id=a", *stay, "--energy-kwh=7", "--power-kw=7")
        expect(page.locator("#states [data-state=scheduled] dd")).to_have_text("1")
        expect(page.locator("#peak")).to_have_text("27 kW")
        expect(page.locator("#gap")).to_have_text(re.compile(r"≤ [\d.]+%"))
        page.wait_for_function("() => Math.max(...document.getElementById('load').data[1].y) == 27")
        page.locator("#load").hover()
        expect(page.locator(".hoverlayer")).to_contain_text(
            re.compile(r"\d\d:\d\d.*Limit: 40.0 kW")
        )

        base.write_text("no,numbers\n")
        expect(page.locator("#warnings")).to_contain_text(MARKUP)
        expect(page.locator("#warnings img")).to_have_count(0)
        assert seen.errors == []
        assert all(request.startswith(url) for request in seen.requests)

        server.terminate()
        expect(page.locator("#link")).to_have_text("No answer from the server")
        assert server.wait() == 0


def test_the_example_shows_a_night_and_ends():
    script = Path(__file__).parents[3] / "examples/live_evening.py"
    words = [sys.executable, script, "--port=0", "--seconds=2"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as example:
        connection = HTTPConnection(re.search(r"http://([^/]+)", example.stdout.readline())[1])
        connection.request("GET", "/page/status")
        assert b"January 2025" in connection.getresponse().read()
        connection.close()
        assert example.stdout.read().startswith("60 of 60 EVs left with all")
    assert example.returncode == 0
