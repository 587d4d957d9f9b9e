"""The running transactions in one JSON file. docs/reference/ocpp.md describes the format."""

import json
import logging
from dataclasses import asdict
from pathlib import Path
from typing import Any

from valleyfill_client.errors import StateFileError
from valleyfill_client.ocpp.supply import Supply
from valleyfill_client.ocpp.transaction import Transaction
from valleyfill_client.runtime import json_file

log = logging.getLogger(__name__)

FORMAT = "valleyfill-ocpp"
FORMAT_VERSION = 1


class Store:
    """Without a path it keeps nothing beyond the process."""

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self.transactions = {each.ev_id: each for each in (_load(path) if path else [])}

    def put(self, transaction: Transaction) -> None:
        self.transactions[transaction.ev_id] = transaction
        self._save()

    def remove(self, transaction: Transaction) -> None:
        del self.transactions[transaction.ev_id]
        self._save()

    def _save(self) -> None:
        if self._path is None:
            return
        records = [asdict(transaction) for transaction in self.transactions.values()]
        state = {"format": FORMAT, "version": FORMAT_VERSION, "transactions": records}
        try:
            json_file.replace(self._path, json_file.encode(state))
        except OSError as error:  # A full disk must not keep a car from charging.
            log.error("cannot write %s: %s; a restart would lose news", self._path, error.strerror)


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
    return json_file.checked(Transaction(**record))
