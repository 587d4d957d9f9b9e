"""The secret link of each connector. A command writes the file, and the bridge only reads it."""

import hashlib
import logging
import re
import secrets
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Self

from valleyfill_client.errors import StateFileError
from valleyfill_client.ocpp.driver.files import Format
from valleyfill_client.runtime.state_file import lock

log = logging.getLogger(__name__)

FILE_NAME = "links.json"
FORMAT = Format("valleyfill-links", 1)
USUAL_ADDRESS = "127.0.0.1:9001"
TOKEN_BYTES = 16


class Connector(NamedTuple):
    charger_id: str
    number: int

    @classmethod
    def named(cls, name: str) -> Self:
        """From CHARGER-ID/NUMBER, or from a charger's id alone for its first."""
        match = re.fullmatch(r"(.*)/([0-9]+)", name)
        charger_id, number = (match[1], int(match[2])) if match else (name, 1)
        if not (charger_id and charger_id.isprintable() and number):
            raise ValueError(f"{name!r} is not a connector such as garage/1")
        return cls(charger_id, number)

    def __str__(self) -> str:
        return f"{self.charger_id}/{self.number}"


@dataclass(slots=True)
class Links:
    base_url: str = f"http://{USUAL_ADDRESS}/"
    tokens: dict[Connector, str] = field(default_factory=dict, repr=False)

    def add(self, connector: Connector) -> None:
        self.tokens.setdefault(connector, secrets.token_urlsafe(TOKEN_BYTES))

    def url(self, connector: Connector) -> str:
        """A browser sends what follows the # to nobody, so no proxy can log it."""
        return f"{self.base_url}#{self.tokens[connector]}"


def read(folder: Path) -> Links:
    return FORMAT.read(folder / FILE_NAME, _parse) or Links()


@contextmanager
def editing(folder: Path) -> Iterator[Links]:
    """Stored at the end of the block. Locked, so that no other edit brings a revoked link back."""
    path = folder / FILE_NAME
    with closing(lock(path, "another command")):
        links = read(folder)
        before = links.base_url, links.tokens.copy()
        yield links
        if (links.base_url, links.tokens) != before:
            tokens = {str(connector): token for connector, token in links.tokens.items()}
            FORMAT.write(path, {"base_url": links.base_url, "tokens": tokens})


class Doorkeeper:
    """Knows the links as they are in the file at this moment."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._seen, self._connectors = self._stamp(), self._read()

    def connector(self, token: str) -> Connector | None:
        if (stamp := self._stamp()) != self._seen:
            self._seen, self._connectors = stamp, {}
            try:
                self._connectors = self._read()
            except StateFileError as error:
                log.error("%s; meanwhile no driver's link works", error)
        return self._connectors.get(_digest(token))

    def _read(self) -> dict[bytes, Connector]:
        return {_digest(token): each for each, token in read(self._folder).tokens.items()}

    def _stamp(self) -> tuple[int, ...]:
        try:
            stat = (self._folder / FILE_NAME).stat()
        except OSError:
            return ()
        return stat.st_ino, stat.st_ctime_ns, stat.st_size


def _digest(token: str) -> bytes:
    """The time that it takes to look this up says nothing of a token."""
    return hashlib.sha256(token.encode(errors="replace")).digest()


def _parse(state: dict[str, Any]) -> Links:
    tokens = {Connector.named(name): token for name, token in state["tokens"].items()}
    if not all(re.fullmatch(r"[\w-]{22,}", token, re.ASCII) for token in tokens.values()):
        raise ValueError("a token is cut short")
    return Links(str(state["base_url"]), tokens)
