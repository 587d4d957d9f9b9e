"""Cuts lines whose cells are parted by spaces alone, as a logger or a listing writes them."""

import re
from collections.abc import Callable, Iterator

from valleyfill.errors import InputError
from valleyfill.inputs.cells.dates import is_time
from valleyfill.inputs.tables.sheet import Row, Sheet


def spaced_sheet(text: str, name: str) -> Sheet | None:
    """A cell can hold a space too. So a way to cut counts only if all lines come out alike."""
    head = [line for _, line in _lines(text[:10_000])][:50]
    for cut in (_at_gaps, _words, _stamps_and_words):
        rows = list(map(cut, head[:-1] if len(text) > 10_000 else head))
        widths = set(map(len, rows))
        if len(widths) == 1 and (width := widths.pop()) > 1 and any(map(is_time, rows[-1])):
            return Sheet(name, _rows(text, cut, width, name), "line", " ")
    return None


def _lines(text: str) -> Iterator[tuple[int, str]]:
    lines = enumerate(map(str.strip, re.split(r"\r\n?|\n", text)), 1)
    return ((number, line) for number, line in lines if line and not line.startswith("#"))


def _rows(text: str, cut: Callable[[str], list[str]], width: int, name: str) -> Iterator[Row]:
    for number, line in _lines(text):
        if len(cells := cut(line)) != width:
            raise InputError(
                f"{name}, line {number}: spaces part it into {len(cells)} cells, not {width}, "
                "so it is unclear which is which"
            )
        yield number, cells


def _at_gaps(line: str) -> list[str]:
    return re.split(r" {2,}", line)


def _words(line: str) -> list[str]:
    """A unit in brackets stays with its name, and AM or PM with its time."""
    return re.split(r" +(?![ (\[]|[AaPp][Mm]\b)", line)


def _stamps_and_words(line: str) -> list[str]:
    cells: list[str] = []
    for word in _words(line):
        if cells and ":" in word and is_time(stamp := f"{cells[-1]} {word}"):
            cells[-1] = stamp
        else:
            cells.append(word)
    return cells
