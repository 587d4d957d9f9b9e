"""Payloads that break their schema. The schema says what was meant, and refuses nothing.

What comes out has the schema's names and types, but any field may be missing, and a word that the
schema does not know stays as it is: dropped, an odd unit would pass for the default one.
"""

import json
from typing import Any

from ocpp.messages import get_validator

Schema = dict[str, Any]

LARGEST = 1e15


def schema_of(message_type: int, action: str, version: str) -> Schema:
    return dict(get_validator(message_type, action, version).schema)


def mend(payload: object, schema: Schema) -> dict[str, Any]:
    return _mend(payload, schema, schema.get("definitions", {})) or {}


def _mend(value: object, schema: Schema, definitions: Schema) -> Any:
    """None where nothing can be made of the value."""
    if "$ref" in schema:
        schema = definitions[schema["$ref"].rpartition("/")[2]]
    match schema.get("type"), value:
        case "array", _:
            items = value if isinstance(value, list) else [value]
            mended = (_mend(item, schema["items"], definitions) for item in items)
            return [item for item in mended if item is not None]
        case "object", dict(fields):
            return _object(fields, schema.get("properties", {}), definitions)
        case "object", str() | int() if len(schema.get("required", ())) == 1:
            return _mend({schema["required"][0]: value}, schema, definitions)
        case "string", str() | int() | float():
            text = value if isinstance(value, str) else json.dumps(value)
            return next((word for word in schema.get("enum", ()) if same(word, text)), text)
        case "number", str() | int() | float():
            return number(value)
        case "integer", str() | int() | float():
            return None if (found := number(value)) is None else round(found)
        case "boolean", str() | int():
            return str(value).lower() in ("true", "1")
    return None


def _object(fields: dict[str, Any], properties: Schema, definitions: Schema) -> dict[str, Any]:
    mended = {}
    for key, value in fields.items():
        name = key if key in properties else next((n for n in properties if same(n, key)), None)
        if name and (found := _mend(value, properties[name], definitions)) is not None:
            mended[name] = found
    return mended


def same(word: str, other: str) -> bool:
    """But for case, and what stands between and around its parts."""
    return word == other or _plain(word) == _plain(other[:100])


def _plain(word: str) -> str:
    return word.strip().replace("_", "").replace(".", "").lower()


def number(value: object) -> float | None:
    try:
        found = float(str(value).replace(",", "."))
    except ValueError:
        return None
    return found if abs(found) < LARGEST else None
