"""What the relay must not forget, in SQLite. docs/reference/ocpp-backend.md has the format."""

import asyncio
import hashlib
import json
import sqlite3
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any, TypeVar

from valleyfill_client.errors import StateFileError
from valleyfill_client.ocpp.relay.frames import ERROR, Frame

FORMAT_VERSION = 1
APPLICATION_ID = int.from_bytes(b"vfrl")
MOST_WAITING_BYTES = 32 << 20
"""For each charger. Beyond it, the charger must keep its calls itself."""
MOST_ANSWERED = 1000
"""So many of a charger's results are kept, and as many errors."""
BILLS = ("StartTransaction", "MeterValues", "StopTransaction", "TransactionEvent")

_SCHEMA = f"""
BEGIN;
CREATE TABLE chargers (
    id TEXT PRIMARY KEY, version TEXT NOT NULL, salt BLOB NOT NULL, proof BLOB NOT NULL
);
CREATE TABLE calls (
    number INTEGER PRIMARY KEY AUTOINCREMENT, charger TEXT NOT NULL, version TEXT NOT NULL,
    state TEXT NOT NULL, size INTEGER NOT NULL, mark BLOB, call TEXT NOT NULL, reply TEXT
);
CREATE INDEX by_state ON calls (charger, state, number, size);
CREATE INDEX by_mark ON calls (charger, mark);
CREATE TABLE profiles (charger TEXT PRIMARY KEY, profiles TEXT NOT NULL);
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""

T = TypeVar("T")


class JournalError(Exception):
    """Nothing was stored."""


@dataclass(frozen=True, slots=True)
class Acquaintance:
    """A charger that the backend has accepted."""

    version: str
    salt: bytes
    proof: bytes


@dataclass(frozen=True, slots=True)
class Entry:
    number: int
    call: Frame
    reply: Frame | None = None


class Journal:
    """One thread does all the work, in the order asked. What returns is on the disk."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        try:
            self._db = db = _open(path)
            rows = db.execute("SELECT id, version, salt, proof FROM chargers")
            self.acquaintances = {name: Acquaintance(*rest) for name, *rest in rows}
            rows = db.execute("SELECT charger, profiles FROM profiles")
            self.profiles: dict[str, list[Any]] = {name: json.loads(text) for name, text in rows}
            rows = db.execute("SELECT charger, version FROM calls WHERE state = 'waiting'")
            self.left_over: set[tuple[str, str]] = set(rows)
            """The chargers and versions whose calls were waiting at the start."""
        except (OSError, sqlite3.Error, ValueError) as error:
            raise StateFileError(f"cannot open {path}: {error}. It may hold bills") from None
        self._thread = ThreadPoolExecutor(1, "valleyfill-journal")

    def close(self) -> None:
        self._thread.shutdown()
        self._db.close()

    async def keep(self, charger_id: str, version: str, call: Frame) -> Entry:
        """A bill that the charger repeats gets the entry that it has, unless that is an error."""
        mark, text = _mark(call), call.text

        def keep() -> Entry:
            for number, reply in self._db.execute(
                "SELECT number, reply FROM calls INDEXED BY by_mark "
                "WHERE charger = ? AND mark = ? AND state != 'refused'",
                (charger_id, mark),
            ).fetchall():
                return Entry(number, call, reply and Frame.read(reply))
            (size,) = self._db.execute(
                "SELECT total(size) FROM calls WHERE charger = ? AND state = 'waiting'",
                (charger_id,),
            ).fetchone()
            if size + len(text) > MOST_WAITING_BYTES:
                raise JournalError("too many of its calls are waiting")
            if call.name == "StopTransaction":
                self._close_timeless_start(charger_id, call)
            added = self._db.execute(
                "INSERT INTO calls VALUES (NULL, ?, ?, 'waiting', ?, ?, ?, NULL)",
                (charger_id, version, len(text), mark, text),
            )
            return Entry(added.lastrowid or 0, call)

        return await self._do(keep)

    async def oldest(self, charger_id: str, version: str) -> Entry | None:
        """Of those that wait for the backend."""
        query = (
            "SELECT number, call FROM calls WHERE charger = ? AND state = 'waiting' "
            "AND version = ? ORDER BY number LIMIT 1"
        )
        row = await self._do(lambda: self._db.execute(query, (charger_id, version)).fetchone())
        if row is None:
            return None
        if (call := Frame.read(row[1])) is None:
            raise JournalError(f"call {row[0]} in {self.path} is damaged")
        return Entry(row[0], call)

    async def settle(self, charger_id: str, entry: Entry, reply: Frame) -> None:
        state = "refused" if reply.kind == ERROR else "answered"

        def settle() -> None:
            self._db.execute(
                "UPDATE calls SET state = ?, reply = ? WHERE number = ?",
                (state, reply.text, entry.number),
            )
            self._db.execute(
                "DELETE FROM calls WHERE number IN (SELECT number FROM calls "
                "WHERE charger = ? AND state = ? ORDER BY number DESC LIMIT -1 OFFSET ?)",
                (charger_id, state, MOST_ANSWERED),
            )

        await self._do(settle)

    async def remember(self, charger_id: str, known: Acquaintance) -> None:
        self.acquaintances[charger_id] = known
        await self._write("REPLACE INTO chargers VALUES (?, ?, ?, ?)", charger_id, *astuple(known))

    async def forget(self, charger_id: str) -> None:
        """Its calls stay."""
        if self.acquaintances.pop(charger_id, None):
            await self._write("DELETE FROM chargers WHERE id = ?", charger_id)

    async def put_profiles(self, charger_id: str, records: list[Any]) -> None:
        self.profiles[charger_id] = records
        await self._write("REPLACE INTO profiles VALUES (?, ?)", charger_id, json.dumps(records))

    def _close_timeless_start(self, charger_id: str, stop: Frame) -> None:
        """Where a clock stands still, the next start may look like a repeat of the last."""
        for number, call, reply in self._db.execute(
            "SELECT number, call, reply FROM calls WHERE charger = ? AND state = 'answered' "
            "AND call LIKE '%StartTransaction%'",
            (charger_id,),
        ).fetchall():
            start, given = Frame.read(call), Frame.read(reply)
            if (
                start
                and given
                and start.payload.get("timestamp") == stop.payload.get("timestamp")
                and given.payload.get("transactionId") == stop.payload.get("transactionId")
            ):
                self._db.execute("UPDATE calls SET mark = NULL WHERE number = ?", (number,))

    async def _write(self, statement: str, *values: object) -> None:
        await self._do(lambda: self._db.execute(statement, values).close())

    async def _do(self, work: Callable[[], T]) -> T:
        def transaction() -> T:
            try:
                with self._db:
                    return work()
            except sqlite3.Error as error:
                raise JournalError(f"cannot write {self.path}: {error}") from None

        return await asyncio.shield(asyncio.wrap_future(self._thread.submit(transaction)))


def _mark(call: Frame) -> bytes | None:
    """What a repeat has in common with its bill. A repeat may have a new id."""
    if call.name not in BILLS:
        return None
    said = json.dumps(call.parts, sort_keys=True)
    is_dated = '"timestamp"' in said.lower()
    return hashlib.sha256((said if is_dated else f"{call.id!r}{said}").encode()).digest()


def _open(path: Path | None) -> sqlite3.Connection:
    if path and not path.exists():
        path.touch(0o600)  # It holds cards. SQLite gives its side files the same mode.
    db = sqlite3.connect(path or ":memory:", check_same_thread=False)
    try:
        (application,) = db.execute("PRAGMA application_id").fetchone()
        (version,) = db.execute("PRAGMA user_version").fetchone()
        is_new = not db.execute("SELECT 1 FROM sqlite_master").fetchall()
        if not is_new and application != APPLICATION_ID:
            raise StateFileError(f"{path} is not a relay's journal")
        if version > FORMAT_VERSION:
            raise StateFileError(f"{path} is of the newer format {version}; upgrade")
        db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")
        if is_new:
            db.executescript(_SCHEMA)
    except BaseException:
        db.close()
        raise
    return db
