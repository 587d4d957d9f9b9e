import re
from importlib import import_module
from pathlib import Path

import click
import pytest

from valleyfill.cli import COMMANDS, valleyfill

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TEXT = "".join(page.read_text() for page in PAGES)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for path, heading in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if heading:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_the_python_page_runs():
    names = {}
    for code in re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/reference/python.md").read_text(), re.DOTALL
    ):
        exec(code, names)
        assert names["schedule"].peak_kw == 90


@pytest.mark.parametrize("name", COMMANDS)
def test_every_flag_is_documented(name):
    command = valleyfill.get_command(click.Context(valleyfill), name)
    commands = getattr(command, "commands", {name: command}).values()
    flags = {flag for c in commands for p in c.params for flag in p.opts if flag.startswith("--")}
    assert [flag for flag in flags if not re.search(rf"{flag}(?![\w-])", TEXT)] == []


@pytest.mark.parametrize("package", ["valleyfill", "valleyfill_client", "valleyfill_core"])
def test_the_public_api_exists_and_is_named_as_such(package):
    module, promise = import_module(package), (ROOT / "docs/compatibility.md").read_text()
    row = re.search(rf"^\| `{package}` \|(.*)", promise, re.MULTILINE)[1]
    assert sorted(re.findall(r"`(\w+)`", row)) == sorted(module.__all__)
    assert all(getattr(module, name) for name in module.__all__)
