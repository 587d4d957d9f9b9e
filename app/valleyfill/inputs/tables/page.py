"""Reads the tables of a web page. Many portals export one, under a name that ends in .xls."""

from dataclasses import dataclass, field
from html.parser import HTMLParser

from valleyfill.errors import InputError
from valleyfill.inputs.tables.sheet import Sheet, check_size

_MOST_SPANNED = 1000


@dataclass
class _Table:
    rows: list[list[str]] = field(default_factory=list)
    spanning: dict[int, tuple[int, str]] = field(default_factory=dict)
    """By column, a cell that reaches down: the number of its last row, and its text."""
    cell: tuple[list[str], int, int] | None = None
    """The open one: its text so far, and how many columns and rows it spans."""

    def end_cell(self) -> None:
        if self.cell:
            (parts, across, down), row, self.cell = self.cell, self.rows[-1], None
            for text in [" ".join("".join(parts).split()), *[""] * (across - 1)]:
                self.spanning[len(row)] = len(self.rows) + down - 1, text
                row.append(text)
        while self.rows and (above := self.spanning.get(len(self.rows[-1]))):
            if above[0] < len(self.rows):
                break
            self.rows[-1].append(above[1])


class _Page(HTMLParser):
    def __init__(self, name: str) -> None:
        super().__init__()
        self._name, self._width = name, 1
        self.open: list[_Table] = []
        self.closed: list[_Table] = []
        self._rows = 0

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag == "table":
            self.open.append(_Table())
        elif self.open and tag in ("tr", "td", "th"):
            (table := self.open[-1]).end_cell()
            if tag == "tr" or not table.rows:
                table.rows.append([])
                self._rows += 1
                table.end_cell()
            if tag != "tr":
                across, down = (_span(dict(attrs).get(key)) for key in ("colspan", "rowspan"))
                table.cell = [], across, down
            self._width = max(self._width, len(table.spanning))
            check_size(self._name, self._rows, self._width)
        elif tag in ("br", "p", "div"):
            self.handle_data(" ")

    def handle_endtag(self, tag: str) -> None:
        if self.open and tag in ("table", "tr", "td", "th"):
            self.open[-1].end_cell()
            if tag == "table":
                self.closed.append(self.open.pop())

    def handle_data(self, data: str) -> None:
        if self.open and (cell := self.open[-1].cell):
            cell[0].append(data)


def page_sheets(text: str, name: str) -> list[Sheet]:
    try:
        (page := _Page(name)).feed(text)
    except AssertionError:  # The parser's word for markup that it can't go past.
        raise InputError(f"{name}: the web page is broken") from None
    if page.open:
        raise InputError(f"{name}: the web page is cut off within a table")
    names = [f"{name}, table {n}" for n, _ in enumerate(page.closed, 1)]
    # Its cells are text without a type, like those between tabs.
    return [
        Sheet(title if len(names) > 1 else name, enumerate(table.rows, 1), "row", "\t")
        for title, table in zip(names, page.closed, strict=True)
    ]


def _span(text: str | None) -> int:
    return min(_MOST_SPANNED, max(1, int(text[:9]))) if text and text.isdecimal() else 1
