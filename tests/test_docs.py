import re
from importlib import import_module
from pathlib import Path

import click
import pytest

from valleyfill.cli import COMMANDS, valleyfill

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TEXT = "".join(page.read_text() for page in PAGES)
FOLDERS = ["app", "benchmarks", "client", "core", "examples", "protos", "server", "tests"]
SOURCES = [
    path
    for folder in FOLDERS
    for kind in ("py", "proto", "toml")
    for path in (ROOT / folder).rglob(f"*.{kind}")
]

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def links_of(page):
    """The file and the heading that each one leads to."""
    for path, heading in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        yield (page.parent / path).resolve() if path else page, heading


@each_page
def test_links_lead_somewhere(page):
    for target, heading in links_of(page):
        assert target.exists(), target
        if heading:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_the_index_lists_every_page():
    index = ROOT / "docs/README.md"
    listed = {target for target, _ in links_of(index)}
    assert listed == set((ROOT / "docs").rglob("*.md")) - {index}


def test_the_source_paths_in_the_pages_exist():
    paths = re.findall(rf"`((?:{'|'.join(FOLDERS)})/[^` ]+)`", TEXT)
    assert paths
    assert [path for path in paths if not (ROOT / path).exists()] == []
    files = [path.as_posix() for path in SOURCES]
    names = re.findall(r"`([\w/]+\.py)`", TEXT)
    assert [name for name in names if not any(f.endswith(f"/{name}") for f in files)] == []


def test_the_architecture_page_shows_each_folder_and_no_other():
    page = (ROOT / "docs/explanation/architecture.md").read_text()
    tables = re.findall(r"^\| `(\w+/\w+)/` \|.*\n((?:\|.*\n)+)", page, re.MULTILINE)
    assert len(tables) == 5
    for package, rows in tables:
        shown = re.findall(r"`(\w+)/`", "".join(row.split("|")[1] for row in rows.splitlines()))
        assert set(shown) == {init.parent.name for init in (ROOT / package).glob("*/__init__.py")}


def test_the_pages_that_the_source_names_exist():
    named = {page for path in SOURCES for page in re.findall(r"docs/[\w/-]+\.md", path.read_text())}
    assert named
    assert [page for page in named if not (ROOT / page).exists()] == []


def test_the_python_page_runs():
    page, names = (ROOT / "docs/how-to/plan-from-python.md").read_text(), {}
    blocks = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    assert blocks
    for code in blocks:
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
