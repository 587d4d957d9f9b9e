"""The page on a phone, through the real commands. SCREENSHOTS names a folder for pictures of it."""

import asyncio
import io
import os
import re
import threading
import time
from contextlib import AsyncExitStack, contextmanager
from datetime import datetime, timedelta
from pathlib import Path
from urllib.parse import quote
from zoneinfo import ZoneInfo

import zxingcpp
from PIL import Image
from playwright.sync_api import expect

from tests.browser import browser, layout_faults, visit  # noqa: F401
from tests.client.ocpp.scripted import Scripted
from tests.processes import address_of, started, wait_for
from tests.street import serving
from valleyfill.cli.links import links

NAME = "<b>Yard & co"


@contextmanager
def background():
    """Gives a way to await things, and a stack for them, beside Playwright's own loop."""
    loop, stack = asyncio.new_event_loop(), AsyncExitStack()
    thread = threading.Thread(target=loop.run_forever)
    thread.start()

    def run(coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, loop).result(30)

    try:
        yield run, stack
    finally:
        run(stack.aclose())
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


def look(page, name):
    assert layout_faults(page) == []
    if folder := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=Path(folder, f"{name}.png"), full_page=True, animations="disabled")


def test_from_the_printed_code_to_a_revoked_link(browser, tmp_path):  # noqa: F811
    def command(*words):
        links.main(["--state", str(tmp_path), NAME, *map(str, words)], standalone_mode=False)

    with background() as (run, stack):
        _, server = run(stack.enter_async_context(serving(time.time)))
        flags = ["--listen", "127.0.0.1:0", "--server", server, "--state", tmp_path, "--throttle"]
        flags += ["--finish-early", 0, "--first-kwh", 5]
        with started("ocpp", *flags, "--page", "--page-listen", "127.0.0.1:0") as bridge:
            base_url = wait_for(bridge, r"page is at (\S+);")[1]
            charger = run(Scripted(quote(NAME)).connect(address_of(bridge)))
            run(charger.call("BootNotification", {}))
            command("--page-url", base_url, "--sheet", tmp_path / "sheet.html")
            with visit(browser, (tmp_path / "sheet.html").as_uri(), 390, 400) as seen:
                page = seen.page
                expect(page.locator("h2")).to_have_text(NAME)
                url = zxingcpp.read_barcode(Image.open(io.BytesIO(page.screenshot()))).text
                look(page, "sheet")
                page.set_viewport_size({"width": 390, "height": 780})
                page.goto(url)
                drive(page, charger, run)
                assert seen.errors == []
                token = url.partition("#")[2]
                assert all(each.startswith(base_url) for each in seen.requests[1:])
                command("--revoke")
                page.get_by_role("button", name="Charge now").click()
                expect(page.locator("h1")).to_have_text("This link does not work")
                expect(page.locator("#stay")).to_be_hidden()
            run(charger.close())
            bridge.terminate()
            log = bridge.stderr.read()
            assert bridge.wait() == 0
            assert token not in log and "Traceback" not in log


def drive(page, charger, run):
    def says(selector, text):
        expect(page.locator(selector)).to_contain_text(text, timeout=20_000)

    says("h1", "Ready for your car")
    says("#place", f"{NAME} · connector 1")
    look(page, "idle")
    transaction = run(charger.start())
    run(charger.limits())
    page.reload()
    says("h1", "Charging at 7.4 kW")  # In a slot's last seconds, its plan begins with the next.
    run(charger.meter(transaction, 500_200, 7360))
    page.reload()
    says("#will", "20")
    says("#has", "0.2")
    expect(page.get_by_role("img", name=re.compile("Charging plan: .* kW from"))).to_be_visible()

    # By keyboard alone, and in the phone's zone.
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    says("#hurry", "Back to smart charging")
    expect(page.locator("#hurry")).to_be_focused()
    page.keyboard.press("Space")
    says("#hurry", "Charge now")
    page.keyboard.press("Tab")
    expect(page.get_by_label("I leave at")).to_be_focused()
    leaves = (datetime.now(ZoneInfo("Pacific/Auckland")) + timedelta(hours=10)).replace(minute=30)
    page.get_by_label("I leave at").fill(f"{leaves:%Y-%m-%dT%H:%M}")
    for _ in range(10):  # Each part of the date is a stop.
        if not page.evaluate("document.activeElement.id == 'energy'"):
            page.keyboard.press("Tab")
    page.keyboard.type("24")
    for key in ("Tab", "ArrowDown", "Tab", "Enter"):
        page.keyboard.press(key)
    says("#card", f"Your card usually gets 24 kWh by {leaves:%H:%M}.")
    says("#will-label", f"By {leaves.hour % 12 or 12}:30")
    says("#will", "24")
    look(page, "plan")

    page.emulate_media(color_scheme="dark")
    page.get_by_label("I need").fill("200")
    page.keyboard.press("Enter")
    says("#answer", "Updated.")
    page.reload()
    says("#notes", "too little time before you leave")
    look(page, "short")
