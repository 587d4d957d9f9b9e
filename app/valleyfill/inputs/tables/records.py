"""Lays the records of a JSON file out as rows, wherever in it they lie."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from math import isnan, nan
from typing import Any

from valleyfill.errors import InputError
from valleyfill.inputs.cells.dates import is_time, read_stamp
from valleyfill.inputs.cells.numbers import is_number
from valleyfill.inputs.cells.units import unit_in
from valleyfill.inputs.tables.headers import words_of
from valleyfill.inputs.tables.sheet import Sheet
from valleyfill.inputs.wording import quote, quote_all

_MAX_KEYS = 200
# A comment or a code fence. No string in JSON runs over a line end, so this is never data.
_REMARK = re.compile(r"^[ \t]*(//|```).*", re.MULTILINE)
_NUMERIC_TIME = re.compile(r"[12]\d{9}(\d{3}){0,3}(\.\d+)?|20\d\d[01]\d[0-3]\d(\d\d){0,2}")
_UNIT_KEY = re.compile(r".*(units?|uom)(_?of_?measure(ment)?)?", re.I)
_START_KEY = re.compile(r"(.* )?(start|from|begin)( ?(date|time|timestamp|at|utc))*")
_STEP = re.compile(
    r"(.* )?(step|interval|resolution|freq|frequency) "
    r"((in )?(?P<named>s|sec|seconds|min|minutes) )?"
    r"(PT)?(?P<count>[1-9]\d{0,4}) ?(?P<unit>s|sec|seconds|m|min|minutes|h|hours?)?",
    re.I,
)
_STEP_S = {"s": 1, "m": 60, "h": 3600}

Record = dict[str, str]


@dataclass(frozen=True)
class _Found:
    """A list of records, and what the objects around it say of them all."""

    path: tuple[str, ...]
    around: Record
    records: list[Record]


def is_json(text: str) -> bool:
    return bool(re.match(r'\s*(\{\s*["}]|\[\s*[{\[\]])', _REMARK.sub("", text[:2000])))


def json_sheet(text: str, name: str, is_series: bool) -> Sheet:
    """Lists whose records are alike, such as today's and tomorrow's, make one table."""
    kinds: dict[frozenset[str], list[_Found]] = {}
    try:
        for found in _search(_load(_REMARK.sub("", text)), (), {}, is_series):
            kinds.setdefault(frozenset(chain.from_iterable(found.records)), []).append(found)
    except json.JSONDecodeError as error:
        raise InputError(f"{name}, line {error.lineno}: the JSON is broken: {error.msg}") from None
    except RecursionError:
        raise InputError(f"{name}: the JSON is nested too deeply") from None
    lists, *others = sorted(kinds.values(), key=_fitness, reverse=True) or [[]]
    records = list(_joined(lists, is_series))
    keys = list(dict.fromkeys(chain.from_iterable(records)))
    if not keys or len(keys) > _MAX_KEYS:
        raise InputError(f"{name}: the JSON holds no list of records that are alike")
    rivals = [
        _place(other[0])
        for other in others
        if _fitness(other) >= (True, max(2, len(records) // 4))
        and other[0].path != lists[0].path[: len(other[0].path)]
    ]
    warning = f"{name}: read the records in {quote(_place(lists[0]))}, not in {quote_all(rivals)}"
    body = ([record.get(key, "") for key in keys] for record in records)
    rows = enumerate(chain([list(map(_text, keys))], body))
    return Sheet(name, rows, "record", warnings=(warning,) if rivals else (), is_plain=True)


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


def _search(value: Any, path: tuple[str, ...], around: Record, deep: bool) -> Iterator[_Found]:
    """`deep` looks inside records with times too. A charge's own readings are no fleet."""
    inner: dict[str, Any] = {}
    if isinstance(value, list) and any(isinstance(item, dict | list) for item in value):
        names = around.get("[]", "").split("\n")
        records = [dict(_cells(item, names=names)) for item in value]
        if records := records if records[0] else list(filter(None, records)):
            yield _Found(path, around, records)
        if deep or not _is_timed(records):
            inner = {str(n): item for n, item in enumerate(value, 1) if _holds_more(item)}
    elif _is_keyed_by_time(value) and not any(map(_holds_more, value.values())):
        yield _Found(path, around, [dict(_cells(_timed(*pair))) for pair in value.items()])
    elif isinstance(value, dict):
        inner = value
        around = around | dict(_cells({k: v for k, v in value.items() if not _holds_more(v)}))
        for key in ("columns", "fields", "headers"):
            if _is_flat(value.get(key)):
                around["[]"] = "\n".join(map(str, value[key]))  # The names of a row's items.
        if records := _parallel(value | _times(value, around)):
            yield _Found(path, around, records)
    for key, item in inner.items():
        if isinstance(item, dict | list):
            yield from _search(item, (*path, key), around | _date(key), deep)


def _date(key: str) -> Record:
    return {"date": key} if read_stamp(key).has_date else {}


def _timed(time: str, item: object) -> dict[str, object]:
    return {"time": time, **(item if isinstance(item, dict) else {"value": item})}


def _is_flat(value: object) -> bool:
    return isinstance(value, list) and bool(value) and not isinstance(value[0], dict | list)


def _holds_more(value: object) -> bool:
    """Whether records could lie inside it."""
    if isinstance(value, dict):
        nested = (item for item in value.values() if isinstance(item, dict | list))
        return any(_is_flat(v) or _is_keyed_by_time(v) or _holds_more(v) for v in nested)
    return isinstance(value, list) and any(isinstance(item, dict | list) for item in value)


def _tells_time(text: str) -> bool:
    return bool(_NUMERIC_TIME.fullmatch(text)) or is_time(text)


def _is_keyed_by_time(value: object) -> bool:
    return isinstance(value, dict) and bool(value) and all(map(_tells_time, islice(value, 5)))


def _is_timed(records: list[Record]) -> bool:
    return any(_tells_time(cell) for record in records[:5] for cell in record.values())


def _times(value: dict[str, Any], around: Record) -> dict[str, list[str]]:
    """For lists of bare values, where a start with its zone and a step with its unit say when."""
    lists = list(filter(_is_flat, value.values()))
    if not lists or any(_tells_time(str(cells[0])) for cells in lists):
        return {}
    starts = [cell for key, cell in around.items() if _START_KEY.fullmatch(words_of(key))]
    said = (_STEP.fullmatch(f"{words_of(key)} {cell}") for key, cell in around.items())
    steps_s = {
        int(step["count"]) * _STEP_S[(step["unit"] or step["named"])[0].lower()]
        for step in said
        if step and (step["unit"] or step["named"])
    }
    if len(starts) != 1 or len(steps_s) != 1:
        return {}
    stamp, step_s = read_stamp(starts[0]), steps_s.pop()
    start_s = stamp.dmy_s + stamp.clock_s - stamp.offset_s if stamp.dmy_s == stamp.mdy_s else nan
    start_s = float(starts[0]) if re.fullmatch(r"[12]\d{9}", starts[0]) else start_s
    if isnan(start_s):
        return {}
    return {"time": [str(round(start_s) + n * step_s) for n in range(max(map(len, lists)))]}


def _parallel(value: dict[str, Any]) -> list[Record]:
    """Equally long lists, side by side or each in an object that names it."""
    columns = {}
    for key, item in value.items():
        if isinstance(item, dict) and list(islice(item, 2)) == ["0", "1"]:  # As pandas writes.
            item = list(item.values())
        if _is_flat(item):
            columns[key] = item
        elif isinstance(item, list):
            for part in (part for part in item if isinstance(part, dict) and "name" in part):
                columns |= {str(part["name"]): cells for cells in part.values() if _is_flat(cells)}
    sizes = Counter(map(len, columns.values()))
    size = max((size for size, columns in sizes.items() if columns > 1), default=0)
    columns = {key: cells for key, cells in columns.items() if len(cells) == size}
    rows = zip(*columns.values(), strict=True)
    return [dict(_cells(dict(zip(columns, row, strict=True)))) for row in rows]


def _fitness(lists: list[_Found]) -> tuple[bool, int]:
    records = lists[0].records
    has_numbers = any(is_number(cell) for record in records[:50] for cell in record.values())
    is_timed = _is_timed(records) or (len(lists) > 1 and "date" in lists[0].around)
    return is_timed and has_numbers, sum(len(found.records) for found in lists)


def _place(found: _Found) -> str:
    return ".".join(found.path)


def _joined(lists: list[_Found], is_series: bool) -> Iterator[Record]:
    """The records, each with its list's unit and date, and with what tells the lists apart."""
    if not is_series or not lists:
        yield from chain.from_iterable(found.records for found in lists)
        return
    first = lists[0]
    stamps = map(read_stamp, first.records[0].values())
    is_dated = any(stamp.has_date for stamp in stamps) or any(
        map(_NUMERIC_TIME.fullmatch, first.records[0].values())
    )
    telling = [
        key
        for key, cell in first.around.items()
        if (not is_dated and re.search(r"\b(date|day)\b", words_of(key)) and is_time(cell))
        or (
            any(found.around.get(key) != cell for found in lists)
            and not is_time(cell)
            and (not is_number(cell) or re.search(r"(\b|_)id$", key))
        )
    ]
    for found in lists:
        shared = {key: found.around.get(key, "") for key in telling}
        if len(lists) > 1 and not telling:
            parts = zip(found.path, *(other.path for other in lists[:_MAX_KEYS]), strict=False)
            shared["list"] = "_".join(part[0] for part in parts if len(set(part)) > 1)
            shared["list"] = re.sub(r"^(?=\d+$)", "list ", shared["list"])
        if unit := _unit(found):
            shared["unit"] = unit
        # Home Assistant names the sensor only in the first of its records.
        shared |= {key: cell for key, cell in found.records[0].items() if key == "entity_id"}
        for record in found.records:
            yield record | {key: cell for key, cell in shared.items() if key not in record}


def _unit(found: _Found) -> str:
    """The one unit that the records name, or else the keys, the name or the title of their list."""
    keys = list(filter(_UNIT_KEY.fullmatch, found.records[0]))
    if any(re.fullmatch("units?|uom", key, re.I) for key in keys):
        return ""
    around = found.around.items()
    for texts in (
        {record.get(key, "") for key in keys for record in found.records},
        {cell for key, cell in around if _UNIT_KEY.fullmatch(key)},
        set(found.path[-1:]),
        {cell for key, cell in around if key in ("name", "title", "label") and "(" in cell},
    ):
        if units := set(filter(unit_in, texts)):
            return units.pop() if len(units) == 1 else ""
    return ""


def _cells(
    record: object, prefix: str = "", names: list[str] | None = None
) -> Iterator[tuple[str, str]]:
    if isinstance(record, list):
        if not names or len(names) != len(record) or not all(names):
            names = [f"column {number}" for number in range(1, len(record) + 1)]
        record = {} if _holds_only_records(record) else dict(zip(names, record, strict=True))
    if isinstance(record, dict):
        for key, value in record.items():
            if isinstance(value, dict):
                if not _is_keyed_by_time(value):
                    yield from _cells(value, f"{prefix}{key}.")
            elif not isinstance(value, list):
                yield prefix + key, "" if value is None else _text(str(value))


def _holds_only_records(items: list[object]) -> bool:
    return all(isinstance(item, dict) for item in items)


def _text(text: str) -> str:
    # JSON can spell half of a surrogate pair, which could not be written out again.
    return text.encode(errors="replace").decode().strip()
