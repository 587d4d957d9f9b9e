"""Finds the table in a file: its header, its rows, and the titles and totals around them."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice, zip_longest
from pathlib import Path

import numpy as np

from valleyfill.errors import InputError
from valleyfill.inputs.cells.dates import is_time
from valleyfill.inputs.cells.numbers import is_number
from valleyfill.inputs.cells.units import unit_in
from valleyfill.inputs.tables.across import find_across, unfold
from valleyfill.inputs.tables.blocks import Blocks, are_names
from valleyfill.inputs.tables.files import read_files
from valleyfill.inputs.tables.headers import Column, is_missing, words_of
from valleyfill.inputs.tables.sheet import MAX_CELLS, MAX_ROWS, Row, Sheet, check_size
from valleyfill.inputs.tables.sheets import read_sheets
from valleyfill.inputs.wording import first_few, printable, quote, quote_all
from valleyfill_core.arrays import Ints

_HEAD_ROWS = 200
"""The header lies within this many rows of the top."""
_LONGEST_LABEL = 300
_UNIT_CELL = re.compile(r"[(\[].*[)\]]|(in )?[kmg]?wh?|.{1,4}/[km]wh|utc|-", re.I)
_TITLE_UNIT = re.compile(r"(?:[(\[]|\bin |^)((?:[^\s\d(\[]{1,5} ?/ ?)?[kmg]?wh?)(?:[)\]]|$)", re.I)
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|totale?|totaal|average|mean):?", re.I)


@dataclass(frozen=True, eq=False)
class Table:
    """`lines` gives each row's number in the file. `overlong` rows outrun the header."""

    name: str
    columns: list[Column]
    lines: Sequence[int]
    titles: list[str]
    overlong: frozenset[int]
    row_noun: str
    separator: str
    warnings: list[str]
    notes: list[str] = field(default_factory=list)
    """What the format and the layout were taken to mean."""

    def place(self, row: int) -> str:
        return f"{self.row_noun} {self.lines[row]}"

    def where(self, row: int) -> str:
        return f"{self.name}, {self.place(row)}"

    def listing(self) -> str:
        return quote_all(column.header for column in self.columns)

    def named(self, pattern: str) -> Column | None:
        return next((column for column in self.columns if column.is_named(pattern)), None)

    def find(self, header: str, flag: str) -> Column:
        """The column that a flag names: as typed, in any case or spacing, or by a unique part."""
        words = words_of(header)
        for found in (
            [column for column in self.columns if column.header == header.strip()],
            [
                column
                for column in self.columns
                if column.is_named(re.escape(words.replace(" ", "")))
            ],
            [column for column in self.columns if words_of(_bare(column.header)) == words],
            [column for column in self.columns if column.says(re.escape(words))],
            [column for column in self.columns if column.header.startswith(f"{header} (")],
        ):
            if len(found) == 1 and (words or found[0].header == header):
                return found[0]
        raise InputError(
            f"{self.name}: {flag} {quote(header)} names no single column; "
            f"the columns are {self.listing()}"
        )

    def title_about(self, pattern: str) -> str:
        """What the rows above the header say after one of these words."""
        found = (re.search(rf"\b(?:{pattern})\b(?P<rest>.*)", title, re.I) for title in self.titles)
        return next((match["rest"].strip(" :=") for match in found if match), "")

    def rows_by(self, column: Column) -> dict[str, Ints]:
        groups: dict[str, list[int]] = {}
        for row, cell in enumerate(column.cells):
            groups.setdefault(cell, []).append(row)
        return {name: np.array(rows) for name, rows in groups.items()}


def read_table(path: Path, is_series: bool = False) -> Table:
    """A series may come in blocks, or have its times across the columns. A fleet does not."""
    files = read_files(path)
    if len(files) == 1:
        return _file_table(*files[0], is_series)
    tables, faults = [], []
    for name, data in files:
        try:
            tables.append(_file_table(name, data, is_series))
        except InputError as error:
            faults.append(str(error))
    tables = [t for t in tables if any(c.mostly(is_time) for c in t.columns)] or tables
    name = printable(str(path))
    if not tables:
        raise InputError(f"{name} holds no table: {first_few(faults) or 'it is empty'}")
    if len(tables) > 1:
        names = [table.name.removeprefix(f"{name}, file ") for table in tables]
        raise InputError(
            f"{name} holds {len(tables)} tables ({first_few(names, ', ', 10)}); "
            "unpack it, and give one"
        )
    tables[0].warnings.append(f"{tables[0].name} is the one table among {len(files)} files")
    return tables[0]


def _file_table(name: str, data: bytes, is_series: bool) -> Table:
    sheets = read_sheets(name, data, is_series)
    heads = [(sheet, list(islice(_filled(sheet.rows), _HEAD_ROWS))) for sheet in sheets]
    heads = [(sheet, head) for sheet, head in heads if head]
    if not heads:
        raise InputError(f"{sheets[0].name if sheets else name} is empty")
    # A cover sheet may hold a date or two; a table has a time in most of its rows.
    timed = [(sheet, head) for sheet, head in heads if _timed_rows(head) >= max(2, len(head) / 2)]
    sheet, head = timed[0] if timed else max(heads, key=lambda pair: len(pair[1]))
    table = _build(sheet, head, is_series)
    if len(timed) > 1:
        table.warnings.append(f"{sheet.name} is the first of {len(timed)} sheets with a table")
    return table


def _filled(rows: Iterable[Row]) -> Iterable[Row]:
    return (row for row in rows if any(row[1]))


def _timed_rows(head: list[Row]) -> int:
    return sum(any(map(is_time, cells)) for _, cells in head)


def _build(sheet: Sheet, head: list[Row], is_series: bool) -> Table:
    rows = [cells for _, cells in head]
    found = find_across(rows) if is_series else None
    if found:
        top, body, across = found
    else:
        top, body = (0, 1) if sheet.is_plain else _find_header(rows, sheet.name)
    records, blocks = chain(head[body:], _filled(sheet.rows)), None
    header = rows[top:body]
    if is_series and not sheet.is_plain and not found and body < len(rows):
        blocks = Blocks(sheet.name, rows[:body], rows[top] if header else [], rows[body])
        records = chain(blocks.records(records))
        if len(header) > 1 and any(are_names(header[-1], cells) for cells in rows[body:]):
            header.pop()  # It names the first block.
    names = [" ".join(filter(None, parts)) for parts in zip_longest(*header, fillvalue="")]
    # In a workbook, a note beside the table shifts no cell.
    width = len(names) if names and sheet.separator else max(map(len, rows[top:]))
    columns: list[list[str]] = [[] for _ in range(width)]
    lines: list[int] = []
    overlong, warnings = set(), list(sheet.warnings)
    for line, cells in records:
        if cells == rows[top] and names:  # Exports that were joined end to end.
            continue
        if _is_remark(cells):
            if not cells[0].startswith(("#", "```")) and len(warnings) < 3:
                text = quote(" ".join(filter(None, cells)))
                warnings.append(f"{sheet.name}, {sheet.row_noun} {line}: left out {text}")
            continue
        if len(cells) != width:
            if sheet.separator and any(cells[width:]):
                overlong.add(len(lines))
            cells = cells[:width] + [""] * (width - len(cells))
        lines.append(line)
        for column, cell in zip(columns, cells, strict=True):
            column.append(cell)
        if len(lines) > MAX_ROWS or len(lines) * width > MAX_CELLS:
            check_size(sheet.name, len(lines), width)
    if not lines:
        raise InputError(f"{sheet.name} has a header but no rows")
    if 2 * len(overlong) > len(lines):
        raise InputError(
            f"{sheet.name}, line {lines[min(overlong)]}: the rows have more cells than the header; "
            "a number with a comma in it needs quotation marks, or semicolons between the cells"
        )
    above = rows[top - 1] if top and names and is_series and not found else []
    named = list(map(Column, _grouped(_unique(names, width), above), columns))
    notes = list(sheet.notes)
    if blocks and (block := blocks.column(lines)):
        named.append(Column(_unique([*names, block.header], 0)[-1], block.cells))
    if found:
        named, origins, said = unfold(named, across, rows[:top], sheet.name)
        lines, notes = [lines[row] for row in origins], notes + said
        overlong = {new for new, row in enumerate(origins) if row in overlong}
    titles = [" ".join(filter(None, cells))[:_LONGEST_LABEL] for cells in rows[:top]]
    if is_series and (unit := _title_unit(rows[:top], named)):
        titles.append(f"Unit: {unit}")
        notes.append(f"the title gives the unit {unit}")
    return Table(
        sheet.name,
        named,
        lines,
        titles,
        frozenset(overlong),
        sheet.row_noun,
        sheet.separator,
        warnings,
        notes,
    )


def _grouped(names: list[str], above: list[str]) -> list[str]:
    """Adds the row above, if it has the units, or tells equal names apart by merged cells."""
    has_units = any(map(unit_in, above)) and _is_units(above) and not any(map(unit_in, names))
    has_groups = sum(map(bool, above[1:])) > 1 and any(name.endswith(" #2") for name in names)
    if not (has_units and len(above) > 1) and not has_groups:
        return names
    grouped, group = names[:1], ""
    for name, cell in zip_longest(names[1:], above[1 : len(names)], fillvalue=""):
        group = cell or ("" if has_units else group)
        grouped.append(f"{name} ({group})" if group else name)
    return grouped


def _title_unit(titles: list[list[str]], columns: list[Column]) -> str | None:
    """As in `Load in MW`. The unit of a figure, as in `Peak (kW);12`, is not the table's."""
    if any(column.unit or column.says("units?|uom") for column in columns):
        return None
    plain = (cells for cells in titles if not any(map(is_number, cells)))
    units = {unit for cells in plain for cell in cells for unit in _TITLE_UNIT.findall(cell)}
    return units.pop() if len(units) == 1 else None


def _find_header(rows: list[list[str]], name: str) -> tuple[int, int]:
    """Where the header begins and ends; in a file without one, both are the first row of data."""
    shapes = [_shape(cells) for cells in rows]
    counts = Counter(shape for shape in reversed(shapes) if shape)
    if not counts and len(rows) == 1:
        raise InputError(f"{name} has a header but no rows")
    if not counts:
        raise InputError(f"{name} has no rows with times and numbers in separate cells")
    # Details above the table may hold dates and numbers too, but not in the same places throughout.
    typical = max(counts, key=lambda s: (len(s) > 1, "time" in dict(s).values(), counts[s], len(s)))
    first = shapes.index(typical)
    timed = {(index, kind) for index, kind in typical if kind == "time"}

    def labels(row: int) -> int:
        cells = rows[row]
        if len(cells) < 2 or timed & set(shapes[row]) or _is_units(cells):
            return 0
        over = (cell for cell, below in zip(cells, rows[first], strict=False) if below)
        return sum(not is_missing(cell) and not is_number(cell) for cell in over)

    top = max(reversed(range(first)), key=labels, default=None)
    if top is None or not labels(top):
        if first and len(rows[first - 1]) > 1 and _is_units(rows[first - 1]):
            return first - 1, first
        body = next(
            row for row, shape in enumerate(shapes) if shape == typical or timed & set(shape)
        )
        return body, body
    body = top + 1
    while body < first and not shapes[body] and not rows[body][0].startswith("#"):
        body += 1  # A second row of names, or a row of units.
    return top, body


def _shape(cells: list[str]) -> tuple[tuple[int, str], ...]:
    kinds = ("number" if is_number(cell) else "time" if is_time(cell) else "" for cell in cells)
    return tuple((index, kind) for index, kind in enumerate(kinds) if kind)


def _is_units(cells: list[str]) -> bool:
    """A row of units. `time,kw` is a header, so the other cells must be empty or formats."""
    rest = [cell for cell in cells if cell and not _UNIT_CELL.fullmatch(cell)]
    return all(re.search(r"yy|jj|hh|iso|^(text|string|datetime)$", cell, re.I) for cell in rest)


def _is_remark(cells: list[str]) -> bool:
    """A total or a comment: a row that begins as one, and has no time in it."""
    first = cells[0] or next(filter(None, cells))
    if first[0].isdigit() or re.fullmatch(r"#\d+", first):
        return False
    marked = first.startswith(("#", "```")) or _TOTAL.fullmatch(first)
    return bool(marked) and not any(map(is_time, cells))


def _unique(names: list[str], width: int) -> list[str]:
    """A name for each column, by which a flag can tell it from the others."""
    seen: Counter[str] = Counter()
    unique = []
    for number, name in enumerate(names + [""] * (width - len(names)), 1):
        name = " ".join(name.split())[:_LONGEST_LABEL] or f"column {number}"
        seen[name] += 1
        unique.append(name if seen[name] == 1 else f"{name} #{seen[name]}")
    return unique


def _bare(header: str) -> str:
    return re.split(r"[(\[]", header)[0]
