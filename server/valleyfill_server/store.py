"""A transformer's state in SQLite. docs/compatibility.md describes the format."""

import json
import sqlite3
import zlib
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any, cast

import numpy as np

from valleyfill_server import records
from valleyfill_server.machine.forecast import Part
from valleyfill_server.machine.state import State

FORMAT_VERSION = 2
FILE_NAME = "valleyfill.sqlite"
_APPLICATION_ID = int.from_bytes(b"vfil")
_KINDS = "ev", "arrivals", "forecast", "network", "history", "fact"
_SCHEMA = f"""
    BEGIN;
    CREATE TABLE records (
        kind TEXT NOT NULL, key TEXT NOT NULL, value TEXT NOT NULL, crc INTEGER NOT NULL,
        PRIMARY KEY (kind, key)
    ) WITHOUT ROWID;
    PRAGMA application_id = {_APPLICATION_ID};
    PRAGMA user_version = {FORMAT_VERSION};
    COMMIT;
"""


class StoreError(Exception):
    """The store can't be opened or written. What it held is unchanged."""


class Store:
    """Opens the store, and keeps others out until it is closed.

    `purpose` names what the plans are for. A store that holds plans for anything else is refused.
    """

    def __init__(self, path: Path | str, purpose: str) -> None:
        self._path, self._purpose = path, purpose
        try:
            self._db = sqlite3.connect(path, timeout=0, check_same_thread=False)
        except sqlite3.Error as error:
            raise StoreError(f"cannot open {path}: {error}") from None
        try:
            self._prepare()
        except (sqlite3.Error, StoreError) as error:
            self._db.close()
            raise self._explain(error) from None

    def load(self) -> State:
        """All that it holds, or `StoreError`."""
        kinds: dict[str, dict[str, Any]] = {kind: {} for kind in _KINDS}
        try:
            rows = self._db.execute("SELECT * FROM records").fetchall()
        except sqlite3.Error as error:
            raise self._explain(error) from None
        for kind, key, value, crc in rows:
            if crc != _checksum(kind, key, value):
                raise self._damaged("a record fails its checksum")
            kinds[kind][key] = json.loads(value)
        facts = kinds["fact"]
        if (purpose := facts.get("purpose", self._purpose)) != self._purpose:
            raise StoreError(
                f"{self._path} holds plans for {purpose}, not for {self._purpose}; "
                "use the same flags and files as before, or another --state folder"
            )
        return State(
            facts.get("issued", 0),
            facts.get("since_s"),
            {ev_id: records.ev(record) for ev_id, record in kinds["ev"].items()},
            {int(time_s): np.array(load_w) for time_s, load_w in kinds["arrivals"].items()},
            {cast(Part, part): records.layers(r) for part, r in kinds["forecast"].items()},
            records.outcome(facts["outcome"]) if "outcome" in facts else None,
            {name: records.network(record) for name, record in kinds["network"].items()},
            {name: records.history(record) for name, record in kinds["history"].items()},
        )

    def save(self, change: State) -> None:
        """Write all of a change or none of it, and return only once it is on disk."""
        try:
            with self._db:
                self._db.execute("BEGIN")
                self._db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
                for kind, key, record in self._records(change):
                    if record is None:
                        self._db.execute(
                            "DELETE FROM records WHERE (kind, key) = (?, ?)", (kind, key)
                        )
                        continue
                    value = json.dumps(record, separators=(",", ":"))
                    row = kind, key, value, _checksum(kind, key, value)
                    self._db.execute("REPLACE INTO records VALUES (?, ?, ?, ?)", row)
        except sqlite3.Error as error:
            raise StoreError(f"cannot write to {self._path}: {error}") from None

    def close(self) -> None:
        self._db.close()

    def _prepare(self) -> None:
        def pragma(text: str) -> Any:
            return self._db.execute(f"PRAGMA {text}").fetchone()[0]

        pragma("locking_mode = EXCLUSIVE")
        self._db.executescript("BEGIN EXCLUSIVE; COMMIT; PRAGMA synchronous = FULL")
        self._db.execute("PRAGMA fullfsync = ON")  # On macOS, fsync stops at the drive's cache.
        if pragma("schema_version") == 0:
            self._db.executescript(_SCHEMA)
        if pragma("application_id") != _APPLICATION_ID:
            raise StoreError(f"{self._path} is not a valleyfill store")
        if (version := pragma("user_version")) > FORMAT_VERSION:
            raise StoreError(
                f"{self._path} has format version {version}, and this valleyfill reads up to "
                f"{FORMAT_VERSION}; upgrade it"
            )
        if (verdict := pragma("integrity_check(1)")) != "ok":
            raise self._damaged(" ".join(verdict.split()))

    def _explain(self, error: Exception) -> StoreError:
        if isinstance(error, StoreError):
            return error
        name = getattr(error, "sqlite_errorname", "")
        if name.startswith("SQLITE_BUSY"):
            return StoreError(f"{self._path} is in use by another server")
        if name.startswith(("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_READONLY", "SQLITE_CANTOPEN")):
            return StoreError(f"cannot write to {self._path}: {error}")
        return self._damaged(str(error))

    def _damaged(self, cause: str) -> StoreError:
        return StoreError(
            f"{self._path} is damaged ({cause}); restore it, or move it away: "
            "gateways then report their plans anew"
        )

    def _records(self, change: State) -> Iterator[tuple[str, str, object]]:
        yield "fact", "purpose", self._purpose
        yield "fact", "issued", change.issued
        yield "fact", "since_s", change.since_s
        if change.outcome:
            yield "fact", "outcome", asdict(change.outcome)
        for ev_id, ev in change.evs.items():
            yield "ev", ev_id, ev and records.ev_record(ev)
        for time_s, load_w in change.arrivals.items():
            yield "arrivals", str(time_s), None if load_w is None else load_w.tolist()
        for part, forecast in change.forecasts.items():
            yield "forecast", part, forecast and records.layers_record(forecast)
        for name, files in change.networks.items():
            yield "network", name, files and records.network_record(files)
        for name, history in change.histories.items():
            yield "history", name, history and records.history_record(history)


def _checksum(kind: object, key: object, value: object) -> int:
    return zlib.crc32(f"{kind}\n{key}\n{value}".encode())
