"""From bytes to text, in whatever encoding they have."""

import codecs
import re
from itertools import islice

from valleyfill.errors import InputError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_OTHER_SCRIPTS = [
    "cp932", "gb18030", "cp949", "cp950", "euc_jp", "cp1251", "cp1253", "cp1255", "cp1256", "cp874",
]  # fmt: skip


def decode(data: bytes, name: str) -> tuple[str, tuple[str, ...]]:
    """The text, and a warning if its encoding was a guess."""
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if encoding is None and 4 * abs(even - odd) > len(data[:400]):
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8-sig"), ()
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"{name} is damaged: it is not {encoding} throughout") from None
        line = data.count(b"\n", 0, error.start) + 1
    # All code pages agree on digits and separators, so only names can come out wrong.
    if encoding := _other_script(data[:200_000]):
        text = data.decode(encoding, "replace")
    else:
        text = data.decode("utf-8-sig", "surrogateescape").translate(_STRAY_BYTES)
    return text, (
        f"{name}, line {line}: the encoding is not UTF-8, so it was read as "
        f"{encoding or 'Windows-1252'}; if names look wrong, save the file as UTF-8",
    )


def _other_script(data: bytes) -> str | None:
    """Latin script has an accent here and there, too few to tell from. Others have whole words."""
    high = sum(map(len, re.findall(rb"[\x80-\xff]+", data)))
    in_words = sum(map(len, re.findall(rb"[\x80-\xff]{3,}", data)))
    strays = len(re.findall("[\udc80-\udcff]", data.decode("utf-8", "surrogateescape")))
    if high < 6 or 3 * in_words < high or 3 * strays < high:
        return None
    from charset_normalizer import from_bytes  # Slow to import, and seldom needed.

    worded = dict.fromkeys(line for line in data.splitlines()[:-1] if not line.isascii())
    best = from_bytes(b"\n".join(islice(worded, 50)), cp_isolation=_OTHER_SCRIPTS).best()
    return best.encoding if best else None
