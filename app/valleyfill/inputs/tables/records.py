"""Lays the records of a JSON file out as rows, under a row of their keys."""

import json
import re
from collections.abc import Iterator

from valleyfill.errors import InputError

_MAX_KEYS = 200
# A comment or a code fence. No string in JSON runs over a line end, so this is never data.
_REMARK = re.compile(r"^[ \t]*(//|```).*", re.MULTILINE)


def is_json(text: str) -> bool:
    return bool(re.match(r'\s*(\{\s*["}]|\[\s*[{\[\]])', _REMARK.sub("", text[:2000])))


def json_rows(text: str, name: str) -> Iterator[list[str]]:
    try:
        records = max(_lists_of_records(_load(_REMARK.sub("", text))), key=len, default=[])
        flat = [dict(_cells(record)) for record in records]
    except json.JSONDecodeError as error:
        raise InputError(f"{name}, line {error.lineno}: the JSON is broken: {error.msg}") from None
    except RecursionError:
        raise InputError(f"{name}: the JSON is nested too deeply") from None
    keys = list(dict.fromkeys(key for record in flat for key in record))
    if not keys or len(keys) > _MAX_KEYS:
        raise InputError(f"{name}: the JSON holds no list of records that are alike")
    yield [_text(key) for key in keys]
    for record in flat:
        yield [record.get(key, "") for key in keys]


def _load(text: str) -> object:
    # Numbers stay as written: they take the same path as those of any other table.
    decoder = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)
    try:
        return decoder.decode(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
    documents, end = [], 0
    while (start := text.find("{", end)) >= 0:  # JSON Lines
        document, end = decoder.raw_decode(text, start)
        documents.append(document)
    return documents


def _lists_of_records(value: object) -> Iterator[list[object]]:
    """Wherever they lie, as in `{"_meta": ..., "_items": [...]}`."""
    if isinstance(value, list) and any(isinstance(item, dict | list) for item in value):
        yield value
    elif isinstance(value, dict):
        columns = {
            key: cells
            for key, cells in value.items()
            if isinstance(cells, list) and cells and not isinstance(cells[0], dict | list)
        }
        if len(columns) > 1 and len(set(map(len, columns.values()))) == 1:
            rows = zip(*columns.values(), strict=True)
            yield [dict(zip(columns, row, strict=True)) for row in rows]
        for item in value.values():
            yield from _lists_of_records(item)


def _cells(record: object, prefix: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(record, list):
        record = {f"column {number}": value for number, value in enumerate(record, 1)}
    if isinstance(record, dict):
        for key, value in record.items():
            if isinstance(value, dict):
                yield from _cells(value, f"{prefix}{key}.")
            elif not isinstance(value, list):
                yield prefix + key, "" if value is None else _text(str(value))


def _text(text: str) -> str:
    # JSON can spell half of a surrogate pair, which could not be written out again.
    return text.encode(errors="replace").decode().strip()
