"""Reads a column of numbers, with the decimal mark decided for all its rows at once."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import nan
from typing import Literal

import numpy as np

from valleyfill_core.arrays import Floats

Mark = Literal[".", ","]

_PLAIN = re.compile(r"[-+]?[0-9.,]+")
_CURRENCY = r"[€$£¥¢]|eur|usd|gbp|chf|[ns][oe]k|dkk|pln|zł|kč|kr|[øö]re|cents?|ct|c(?=/)|p"
_NEGATIVE = re.compile(r"([€$£¥]?) ?\(([^()+-]+)\)(.*)|([^+-]*\d) ?-( \D*|)")
_DRESSED = re.compile(
    rf"([-+]?)(?:(?:{_CURRENCY}) ?)?([-+]?[0-9.,' ]*[0-9][.,]?(?:e[-+]?[0-9]+)?)"
    rf" ?((?:(?:{_CURRENCY})/?)?(?:[kmg]?wh?)?)"
)
_SPELLINGS = {
    mark: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group}' ][0-9]{{3}})+)(?:[{mark}][0-9]*)?"
        rf"|[{mark}][0-9]+)(?:e[-+]?[0-9]+)?"
    )
    for mark, group in (".,", ",.")
}


@dataclass(frozen=True, eq=False)
class Numbers:
    """`values` has NaN for a cell that holds no number. `units` are those typed in the cells."""

    values: Floats
    mark: Mark
    units: frozenset[str]


def is_number(cell: str) -> bool:
    digits, _ = _undress(cell)
    return any(spelling.fullmatch(digits) for spelling in _SPELLINGS.values())


def proven_mark(cells: Iterable[str]) -> Mark | None:
    """The decimal mark, if some cells can be read with only one: 12,5 can, but not 1,250."""
    point, comma = _SPELLINGS["."].fullmatch, _SPELLINGS[","].fullmatch
    votes = [
        vote * times
        for cell, times in Counter(cells).items()
        if (vote := bool(point(digits := _undress(cell)[0])) - bool(comma(digits)))
    ]
    return None if not votes else "." if sum(votes) >= 0 else ","


def read_numbers(cells: Sequence[str], mark: Mark) -> Numbers:
    spelling = _SPELLINGS[mark].fullmatch
    plain = str.maketrans({",": None, ".": None, "'": None, " ": None} | {mark: "."})
    units = set()

    def read(cell: str) -> float:
        digits, unit = _undress(cell)
        units.add(unit)
        return float(digits.translate(plain)) if spelling(digits) else nan

    known = {cell: read(cell) for cell in set(cells)}
    values = np.fromiter(map(known.__getitem__, cells), float, len(cells))
    values[np.abs(values) > 1e15] = nan  # What meters write for "no reading", or an overflow.
    return Numbers(values, mark, frozenset(units - {""}))


def _undress(cell: str) -> tuple[str, str]:
    """The signed digits of a cell, and the unit after them."""
    if len(cell) > 60:
        return "", ""
    if _PLAIN.fullmatch(cell):
        return cell, ""
    text = unicodedata.normalize("NFKC", cell).lower().replace("−", "-").replace("’", "'")
    text = text.replace("–", "-")
    if negative := _NEGATIVE.fullmatch(text):  # As accounts write it: (0.05), or 0.05-.
        text = "-" + "".join(negative.groups(""))
    match = _DRESSED.fullmatch(text)
    return (match[1] + match[2].strip(), match[3]) if match else ("", "")
