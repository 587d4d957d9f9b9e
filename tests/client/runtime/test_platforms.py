"""The branches for Windows and macOS, against stand-ins for their system calls.

This shows which calls are made, and what follows a failure. It does not show that they work there.
"""

import errno
import os
import stat
import sys
from types import SimpleNamespace

import pytest

from valleyfill_client import StateFileError
from valleyfill_client.machine.ev import Setting
from valleyfill_client.ocpp.store import Store
from valleyfill_client.runtime import json_file, state_file
from valleyfill_client.runtime.state_file import StateFile

fcntl = pytest.importorskip("fcntl")


def pretend(monkeypatch, platform):
    for module in (json_file, state_file):
        monkeypatch.setattr(module, "sys", SimpleNamespace(platform=platform))


def save_gateway(path):
    state = StateFile(path)
    state.save({}, [], Setting())
    state.close()


def save_bridge(path):
    Store(path)._write(path)


def test_on_windows_a_second_gateway_is_kept_from_the_state_file(monkeypatch, tmp_path):
    def locking(descriptor, mode, count):
        calls.append((mode, count))
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)

    calls, path = [], tmp_path / "state.json"
    pretend(monkeypatch, "win32")
    monkeypatch.setitem(sys.modules, "msvcrt", SimpleNamespace(locking=locking, LK_NBLCK="at once"))
    monkeypatch.setitem(sys.modules, "fcntl", None)  # Windows has none.
    first = StateFile(path)
    with pytest.raises(StateFileError, match="in use by another gateway"):
        StateFile(path)
    first.close()
    save_gateway(path)
    assert calls == [("at once", 1)] * 3


@pytest.mark.parametrize("save", [save_gateway, save_bridge])
@pytest.mark.parametrize("supported", [True, False])
def test_on_macos_the_file_and_then_its_folder_reach_the_drive(
    monkeypatch, tmp_path, save, supported
):
    def note(descriptor, how):
        kind = "folder" if stat.S_ISDIR(os.fstat(descriptor).st_mode) else "file"
        synced.append((how, kind, path.exists()))

    def control(descriptor, command):
        if not supported:
            raise OSError(errno.ENOTSUP, "not supported")
        note(descriptor, command)

    synced, path = [], tmp_path / "state.json"
    pretend(monkeypatch, "darwin")
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", "full", raising=False)
    monkeypatch.setattr(fcntl, "fcntl", control)
    monkeypatch.setattr(os, "fsync", lambda descriptor: note(descriptor, "plain"))
    save(path)
    how = "full" if supported else "plain"
    assert synced == [(how, "file", False), (how, "folder", True)]
