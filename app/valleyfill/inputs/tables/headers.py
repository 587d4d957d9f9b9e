"""A column, and what the words of its header say about it."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from valleyfill.inputs.cells.units import Unit, spaced, unit_in
from valleyfill.inputs.wording import quote

_MISSING = {
    "",
    "-",
    "--",
    "–",
    "—",
    "?",
    "na",
    "n/a",
    "n/e",
    "#n/a",
    "n.a.",
    "nan",
    "nat",
    "null",
    "none",
    "unknown",
    "unavailable",
}
_PRICE = re.compile(
    r"[€$£¥]|price|preis|\b(?:prix|pris|prijs|precio|prezzo|tariff?|costs?|kosten|fee|lb?mp|rrp"
    r"|eur|euros?|usd|gbp|chf|nok|sek|dkk|pln|aud|cad|ct|cents?|pence|ore)\b"
)
# Any currency's sign or code, but not the name in "Energie/kWh".
_PER_KWH = re.compile(r"(?<!\w)\w{1,3}\.? ?/ ?[km]wh", re.I)


@dataclass(frozen=True, eq=False)
class Column:
    header: str
    cells: Sequence[str]

    def __str__(self) -> str:
        return quote(self.header)

    @cached_property
    def words(self) -> str:
        return words_of(self.header)

    @property
    def is_price(self) -> bool:
        return bool(_PRICE.search(self.words) or _PER_KWH.search(self.header))

    @property
    def unit(self) -> Unit | None:
        return unit_in(self.header)

    def says(self, pattern: str) -> bool:
        """Whether the header has one of these words, given as a regular expression."""
        return bool(re.search(rf"\b(?:{pattern})\b", self.words))

    def is_named(self, pattern: str) -> bool:
        """Whether the whole header matches, with its words run together."""
        return bool(re.fullmatch(pattern, self.words.replace(" ", "")))

    @cached_property
    def sample(self) -> list[str]:
        """Some of the cells that hold anything: the first ones, and others from all over."""
        filled = [cell for cell in self.cells if not is_missing(cell)]
        return filled[:100] + filled[100 :: len(filled) // 100 + 1]

    def mostly(self, test: Callable[[str], object]) -> bool:
        return 2 * sum(bool(test(cell)) for cell in self.sample) >= max(1, len(self.sample))


def words_of(header: str) -> str:
    """The header in plain lower-case words: `kWhDelivered` is `kwh delivered`."""
    letters = unicodedata.normalize("NFKD", spaced(header).casefold().replace("ø", "o"))
    plain = "".join(char for char in letters if not unicodedata.combining(char))
    return " ".join(re.findall(r"[^\W_]+|[€$£¥%°]", plain))


def is_missing(cell: str) -> bool:
    return len(cell) <= 11 and cell.lower() in _MISSING
