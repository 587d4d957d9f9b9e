"""Messages as they were written. Only the id is ever replaced, so a payload keeps every byte."""

import json
import re
from dataclasses import dataclass, replace
from typing import Any

CALL, RESULT, ERROR = 2, 3, 4

_HEAD = re.compile(r'\s*\[\s*[234]\s*,\s*(?:"(?:[^"\\]|\\.)*"|-?\d+)(?=\s*[,\]])')


@dataclass(frozen=True, slots=True)
class Frame:
    kind: int
    id: str | int
    tail: str
    """The text after the id."""
    parts: list[Any]
    """The same, parsed."""

    @classmethod
    def read(cls, data: bytes | str) -> "Frame | None":
        text = data if isinstance(data, str) else data.decode("utf-8-sig", "replace").rstrip("\0")
        if not (head := _HEAD.match(text)):
            return None
        try:
            kind, unique_id, *parts = json.loads(text, strict=False)
        except (ValueError, RecursionError):
            return None
        if kind == CALL and not (parts and isinstance(parts[0], str)):
            return None
        return cls(kind, unique_id, text[head.end() :], parts)

    @classmethod
    def of(cls, kind: int, unique_id: str | int, *parts: object) -> "Frame":
        return cls(kind, unique_id, "," + json.dumps(parts)[1:], list(parts))

    @property
    def text(self) -> str:
        return f"[{self.kind},{json.dumps(self.id)}{self.tail}"

    @property
    def name(self) -> str:
        """A call's action, or an error's code."""
        return str(self.parts[0]) if self.parts and self.kind != RESULT else ""

    @property
    def payload(self) -> dict[str, Any]:
        """Empty for an error, and where it is no object."""
        found = {CALL: self.parts[1:2], RESULT: self.parts[-1:]}.get(self.kind)
        return found[0] if found and isinstance(found[0], dict) else {}

    @property
    def is_accepted(self) -> bool:
        said = (value for key, value in self.payload.items() if key.lower() == "status")
        return str(next(said, "")).strip().lower() == "accepted"

    def under(self, unique_id: str | int) -> "Frame":
        return replace(self, id=unique_id)

    def result(self, payload: dict[str, Any]) -> "Frame":
        return Frame.of(RESULT, self.id, payload)

    def failure(self, cause: str) -> "Frame":
        return Frame.of(ERROR, self.id, "InternalError", cause, {})
