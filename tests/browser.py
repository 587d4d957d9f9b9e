"""A real browser for the tests of pages.

Import the `browser` fixture into a test module or a conftest, and call `visit`.
"""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import pytest
from playwright.sync_api import Browser, ConsoleMessage, Page, sync_playwright

WIDTHS = (390, 1280)
"""A phone and a laptop."""
_NAMES = ("chromium", "chromium-browser", "google-chrome")
_FLAGS = (
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
)


@contextmanager
def launch() -> Iterator[Browser]:
    """The Chromium on PATH. Without one the test is skipped, except in CI, where it fails."""
    path = next(filter(None, map(shutil.which, _NAMES)), None)
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no chromium on PATH")
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=path, args=_FLAGS) as chromium,
    ):
        yield chromium


# Playwright keeps an event loop running, so it must be gone before another module's async tests.
@pytest.fixture(scope="module")
def browser() -> Iterator[Browser]:
    with launch() as chromium:
        yield chromium


@dataclass
class Visit:
    page: Page
    requests: list[str] = field(default_factory=list)
    """Every address that the page asked for, its own included."""
    errors: list[str] = field(default_factory=list)
    """Exceptions, and errors on the console."""


@contextmanager
def visit(browser: Browser, url: str, width: int = 1200, height: int = 900) -> Iterator[Visit]:
    """Open a page, in a zone far from UTC so that a chart which heeds it shows wrong times."""
    size = {"width": width, "height": height}
    with browser.new_context(viewport=size, timezone_id="Pacific/Auckland") as context:
        seen = Visit(context.new_page())

        def note(message: ConsoleMessage) -> None:
            if message.type == "error":
                seen.errors.append(message.text)

        seen.page.on("console", note)
        seen.page.on("pageerror", lambda error: seen.errors.append(str(error)))
        seen.page.on("request", lambda request: seen.requests.append(request.url))
        seen.page.goto(url)
        yield seen


def layout_faults(page: Page) -> list[str]:
    """Each text that overlaps another or a plot, is cut off, or has to be scrolled to sideways."""
    return page.evaluate(Path(__file__).with_name("layout_faults.js").read_text("utf-8"))
