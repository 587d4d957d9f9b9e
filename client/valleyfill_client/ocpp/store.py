"""The running transactions in one JSON file. docs/reference/ocpp.md describes the format."""

import json
import logging
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from pathlib import Path
from typing import Any

from valleyfill_client.errors import StateFileError
from valleyfill_client.ocpp.limit import Limit
from valleyfill_client.ocpp.supply import Supply
from valleyfill_client.ocpp.transaction import Transaction
from valleyfill_client.runtime import json_file

log = logging.getLogger(__name__)

FORMAT = "valleyfill-ocpp"
FORMAT_VERSION = 2


class Store:
    """Without a path it keeps nothing beyond the process.

    A thread writes the file, and the changes that come meanwhile share the next write.
    """

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self.transactions = {each.ev_id: each for each in (_load(path) if path else [])}
        self._texts = {ev_id: _text(each) for ev_id, each in self.transactions.items()}
        self._writer = ThreadPoolExecutor(1, "valleyfill-store")
        self._write_is_due = False

    def put(self, transaction: Transaction) -> None:
        self.transactions[transaction.ev_id] = transaction
        if self._path and (text := _text(transaction)) != self._texts.get(transaction.ev_id):
            self._texts[transaction.ev_id] = text
            self._write_soon()

    def remove(self, transaction: Transaction) -> None:
        del self.transactions[transaction.ev_id]
        if self._texts.pop(transaction.ev_id, None):
            self._write_soon()

    def flush(self) -> None:
        """Block until every change so far is written."""
        if self._path:
            self._writer.submit(lambda: None).result()

    def _write_soon(self) -> None:
        if self._path and not self._write_is_due:
            self._write_is_due = True
            self._writer.submit(self._write, self._path)

    def _write(self, path: Path) -> None:
        self._write_is_due = False  # First, so that a change is in the copy or asks for a write.
        records = ", ".join(self._texts.copy().values())
        head = json_file.encode({"format": FORMAT, "version": FORMAT_VERSION}).removesuffix("}")
        try:
            json_file.replace(path, f'{head}, "transactions": [{records}]}}')
        except OSError as error:  # A full disk must not keep a car from charging.
            log.error("cannot write %s: %s; a restart would lose news", path, error.strerror)


def _text(transaction: Transaction) -> str:
    return json_file.encode(asdict(transaction))


def _load(path: Path) -> list[Transaction]:
    try:
        match json.loads(path.read_bytes()):
            case {"format": name, "version": int(version)} as state if name == FORMAT:
                if version > FORMAT_VERSION:
                    raise StateFileError(f"{path} is of the newer format {version}; upgrade")
                return list(map(_transaction, state["transactions"]))
        raise ValueError("it is not a bridge's state")
    except FileNotFoundError:
        return []
    except OSError as error:
        raise StateFileError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, KeyError, TypeError) as error:
        raise StateFileError(f"{path} is damaged ({error!r}); remove it to start afresh") from None


def _transaction(record: dict[str, Any]) -> Transaction:
    record["supply"] = Supply(**record["supply"])
    if record.get("installed") is not None:
        record["installed"] = Limit.read(record["installed"])
    return json_file.checked(Transaction(**record))
