"""`valleyfill links`, the page's flags, and its stored formats."""

import asyncio
import shutil
from datetime import UTC, datetime
from pathlib import Path

import pytest

from valleyfill.cli import links, ocpp
from valleyfill.errors import InputError
from valleyfill_client import StateFileError
from valleyfill_client.ocpp.driver.habits import Habits
from valleyfill_client.ocpp.driver.links import Doorkeeper
from valleyfill_client.ocpp.settings import ChargerSettings
from valleyfill_client.ocpp.transaction import Transaction

HERE = Path(__file__).parent


def run(command, *words):
    return command.main(list(map(str, words)), standalone_mode=False)


def test_the_samples_of_version_1_open(tmp_path, capsys):
    for name in ("links", "habits"):
        shutil.copy(HERE / f"{name}-v1.json", tmp_path / f"{name}.json")
    run(links.links, "--state", tmp_path)
    assert capsys.readouterr().out == "garage/2\thttps://example.org/ev/#synthetic-token-0123456\n"
    settings, noon = ChargerSettings(20, 11, 8), datetime(2027, 3, 27, 12, tzinfo=UTC)
    for card, energy_kwh, leaves in [("04A2B3", 12, "28 05:30"), (None, 9.5, "27 16:00")]:
        transaction = Transaction("garage", 2, 1, 0, None, settings.supply, 0, card)
        usual = Habits(tmp_path).usual(transaction, settings)
        assert (usual.energy_kwh, f"{usual.deadline(noon):%d %H:%M}") == (energy_kwh, leaves)


@pytest.mark.parametrize("name, reader", [("links", Doorkeeper), ("habits", Habits)])
def test_a_newer_or_damaged_file_is_refused(tmp_path, name, reader):
    text = (HERE / f"{name}-v1.json").read_text()
    for bad, message in [(text.replace(": 1,", ": 2,"), "newer"), (text[:70], "damaged")]:
        (tmp_path / f"{name}.json").write_text(bad)
        with pytest.raises(StateFileError, match=message):
            reader(tmp_path)


def test_links_stay_until_they_are_revoked(tmp_path, capsys):
    def printed(*words):
        run(links.links, "--state", tmp_path, *words)
        return dict(line.split("\t") for line in capsys.readouterr().out.splitlines())

    first = printed("a", "a/2", "--page-url", "https://example.org/ev")
    assert first["a/1"].startswith("https://example.org/ev/#") and first["a/1"] != first["a/2"]
    assert (tmp_path / "links.json").stat().st_mode & 0o077 == 0
    for words, message in [
        (["--revoke", "a/1", "b"], "b/1 has no link"),
        (["--revoke"], "takes connectors"),
        (["a/0"], "not a connector"),
        (["--page-url", "example.org"], "must be like"),
        (["--page-url", "http://example.org"], "https://, or --insecure"),
    ]:
        with pytest.raises(InputError, match=message):
            printed(*words)
    assert printed() == first
    printed("--revoke", "a/1")
    assert printed() == {"a/2": first["a/2"]}
    assert printed("a/1")["a/1"] != first["a/1"]


def test_the_page_needs_a_state_and_off_loopback_tls(tmp_path, monkeypatch):
    monkeypatch.setattr(ocpp, "_run", lambda *_: asyncio.sleep(0))  # So that no port is opened.
    public = ["--page", "--state", tmp_path, "--page-listen", "0.0.0.0:9001"]
    for words, message in [
        (["--page"], "needs --state"),
        (public, "needs TLS .* or --insecure"),
        (public[1:], "need --page"),
        ([*public, "--page-key", "key.pem"], "go together"),
    ]:
        with pytest.raises(InputError, match=message):
            run(ocpp.ocpp, *words)
    assert run(ocpp.ocpp, *public, "--insecure") == 0
