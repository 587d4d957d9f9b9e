"""The real first release, installed from its commit into a temporary folder."""

import atexit
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import tomllib
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from importlib.util import find_spec
from pathlib import Path

import pytest
from packaging.requirements import Requirement

COMMIT = "656426901a8f176f2dda982f505dbf2da3c88e12"
ROOT = Path(__file__).parents[1]
PACKAGES = ["valleyfill", *(f"valleyfill_{p}" for p in ("client", "core", "protos", "server"))]


@cache
def first_release():
    """The folder to put first on PYTHONPATH. It lasts as long as this process.

    The release runs on this environment's dependencies. The calling test is skipped if those are
    too old for it, or if the clone lacks the commit.
    """
    if not shutil.which("git") or _git("cat-file", "-e", f"{COMMIT}^{{commit}}").returncode:
        pytest.skip(f"the first release's commit, {COMMIT[:7]}, is not in this clone")
    project = tomllib.loads(_output(_git("show", f"{COMMIT}:pyproject.toml")))["project"]
    if unmet := [text for text in project["dependencies"] if not _is_met(Requirement(text))]:
        pytest.skip(f"the first release needs {', '.join(unmet)}")

    folder = Path(tempfile.mkdtemp(prefix="valleyfill-release-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    archive, source, installed = folder / "source.tar", folder / "source", folder / "installed"
    _output(_git("archive", "--output", archive, COMMIT))
    with tarfile.open(archive) as tar:
        tar.extraction_filter = getattr(tarfile, "data_filter", None)  # From Python 3.11.4.
        tar.extractall(source)
    offline = ["--no-build-isolation", "--no-index"] if find_spec("hatchling") else []
    pip = [sys.executable, "-m", "pip", "install", "--disable-pip-version-check", "--no-deps"]
    _output(_run(*pip, *offline, "--target", installed, source))
    _check_imports(installed)
    return installed


def first_release_env():
    """The environment of a process that is to run the first release."""
    return _env(first_release())


def _env(folder):
    paths = filter(None, [str(folder), os.environ.get("PYTHONPATH")])
    return os.environ | {"PYTHONPATH": os.pathsep.join(paths)}


def _check_imports(folder):
    """Otherwise the present code would be tested against itself, and pass."""
    script = "import sys, importlib.util as u\nfor p in sys.argv[1:]: print(u.find_spec(p).origin)"
    origins = _output(_run(sys.executable, "-c", script, *PACKAGES, env=_env(folder))).splitlines()
    assert origins == [str(folder / package / "__init__.py") for package in PACKAGES], origins


def _is_met(requirement):
    if requirement.marker and not requirement.marker.evaluate():
        return True
    try:
        return requirement.specifier.contains(version(requirement.name), prereleases=True)
    except PackageNotFoundError:
        return False


def _git(*words):
    return _run("git", "-C", ROOT, *words)


def _run(*words, **more):
    return subprocess.run(words, capture_output=True, encoding="utf-8", check=False, **more)


def _output(done):
    assert done.returncode == 0, f"{done.args} failed:\n{done.stderr}"
    return done.stdout
