"""What the client's JSON files have in common: a safe write, and a check of what is read back."""

import json
import math
import os
import sys
from contextlib import suppress
from dataclasses import fields, is_dataclass
from datetime import datetime
from pathlib import Path
from types import UnionType
from typing import Any, TypeVar, get_args, get_origin

T = TypeVar("T")


def encode(state: dict[str, Any]) -> str:
    return json.dumps(state, default=datetime.isoformat)


def replace(path: Path, text: str, *, private: bool = False) -> None:
    """Replace the file whole, and return only once it would survive a power cut."""
    draft = path.with_name(path.name + ".new")
    if private:
        draft.touch(0o600)
    with draft.open("w", encoding="ascii") as file:
        file.write(text)
        file.flush()
        _sync(file.fileno())
    draft.replace(path)
    if sys.platform != "win32":
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            _sync(folder)
        finally:
            os.close(folder)


def _sync(descriptor: int) -> None:
    if sys.platform == "darwin":  # There, fsync stops at the drive's cache.
        import fcntl

        with suppress(OSError):  # Some file systems know only fsync.
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def checked(record: T) -> T:
    """A dataclass whose fields have their declared types, or `TypeError`. Numbers are finite."""
    assert is_dataclass(record)
    for field in fields(record):
        if not _fits(value := getattr(record, field.name), field.type):
            raise TypeError(f"{field.name} is {value!r}")
        if is_dataclass(value):
            checked(value)
    return record


def _fits(value: object, kind: Any) -> bool:
    if isinstance(kind, UnionType):
        return any(_fits(value, each) for each in get_args(kind))
    if get_origin(kind) is tuple:
        if not isinstance(value, tuple):
            return False
        kinds = get_args(kind)
        kinds = kinds[:1] * len(value) if kinds[-1] is ... else kinds
        return len(value) == len(kinds) and all(map(_fits, value, kinds))
    if isinstance(kind, type) and issubclass(kind, tuple):  # A named one.
        return isinstance(value, kind) and all(map(_fits, value, kind.__annotations__.values()))
    if kind is float:
        return isinstance(value, int | float) and math.isfinite(value)
    return isinstance(value, kind)
