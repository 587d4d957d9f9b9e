"""Tells apart the blocks of a file that holds one meter, register or area after another."""

import re
from collections.abc import Iterable, Iterator

from valleyfill.errors import InputError
from valleyfill.inputs.cells.dates import is_time
from valleyfill.inputs.cells.numbers import is_number
from valleyfill.inputs.cells.units import unit_in
from valleyfill.inputs.tables.headers import Column, words_of
from valleyfill.inputs.tables.sheet import Row

_ID = r"meter|zahl|register|channel|point|\b(id|nr|no|number|ean|mpan|nmi|pod|cups)\b"

Lines = list[list[str]]


class Blocks:
    """A block begins with a heading like the first: titles and the header, or just a name."""

    def __init__(self, name: str, heading: Lines, header: list[str], first: list[str]) -> None:
        self._name, self._header = name, header
        self._headings = {0: heading}
        """By the line at which each block's records begin."""
        self._time = next((n for n, cell in enumerate(first) if is_time(cell)), 0)

    def records(self, rows: Iterable[Row]) -> Iterator[Row]:
        """The rows without the headings among them."""
        waiting: list[Row] = []
        for row in rows:
            cells = row[1]
            time = cells[self._time] if self._time < len(cells) else ""
            # Only the first test is quick, and it settles nearly all rows.
            if not (
                (time[:1].isdigit() and cells[0][:1].isdigit()) or self._is_record(cells, time)
            ):
                waiting.append(row)
                continue
            if waiting:
                heading = self._heading([cells for _, cells in waiting])
                yield from waiting[: len(waiting) - len(heading)]
                if heading:
                    self._headings[row[0]] = heading
                waiting = []
            yield row
        yield from waiting

    def column(self, lines: list[int]) -> Column | None:
        """The name of each record's block, if their headings differ in more than dates."""
        headings = list(self._headings.values())
        units = [{unit_in(cell) for cells in h for cell in cells} - {None} for h in headings]
        if any(unit and units[0] and not unit <= units[0] for unit in units):
            raise InputError(f"{self._name} has blocks in different units; keep those of one")
        facts = [dict(self._facts(heading)) for heading in headings]
        for key in facts[-1]:
            names = [each.get(key, "") for each in facts]
            is_figure = is_number(names[0]) and not re.search(_ID, words_of(str(key)))
            if len(set(names)) > 1 and not is_figure and not any(map(is_time, names[0].split())):
                starts = dict(zip(self._headings, names, strict=True))
                name = names[0]
                cells = [name := starts.get(line, name) for line in lines]
                return Column(key if key and isinstance(key, str) else "block", cells)
        return None

    def _is_record(self, cells: list[str], time: str) -> bool:
        """A title such as `From;15.03.2024` has a time too, but begins as in the first heading."""
        is_title = any(cells[0] == title[0] != "" for title in self._headings[0])
        return (time[:1].isdigit() or is_time(time)) and not is_title

    def _heading(self, rows: Lines) -> Lines:
        """Those of the rows between two records that head the second."""
        first = self._headings[0]
        if self._header and any(self._is_header(cells) for cells in rows):
            return rows[-len(first) :]
        # Where the first name stands right above its records, the others need not resemble it.
        is_next = first and _is_name(first[-1]) and _is_name(rows[-1])
        return rows[-1:] if is_next or any(are_names(cells, rows[-1]) for cells in first) else []

    def _is_header(self, cells: list[str]) -> bool:
        pairs = zip(cells, self._header, strict=False)
        return len(cells) == len(self._header) and any(new == old != "" for new, old in pairs)

    def _facts(self, heading: Lines) -> Iterator[tuple[str | int, str]]:
        """`Meter: A` and `Meter;A` have a key. A bare name has none, and a header only numbers."""
        for cells in heading:
            text = "\t".join(filter(None, cells)).lstrip("# ")
            key, *rest = re.split(r" *[:=\t][:=\t ]*", text)
            if self._is_header(cells):
                yield from enumerate(cells)
            else:
                yield (key, " ".join(rest)) if any(rest) else ("", key)


def are_names(*rows: list[str]) -> bool:
    """Rows such as `Meter A` and `Meter B`."""
    return all(map(_is_name, rows)) and len({words_of(r[0]).partition(" ")[0] for r in rows}) == 1


def _is_name(cells: list[str]) -> bool:
    """A row that holds nothing but a name."""
    first = cells[0]
    return not (
        any(cells[1:]) or first.startswith(("#", "`")) or is_number(first) or is_time(first)
    )
