"""Gets the bytes of a file, or of the files packed in it, within one limit on their size."""

import gzip
import io
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from valleyfill.errors import InputError
from valleyfill.inputs.wording import printable, quote

MAX_BYTES = 200_000_000
_MAX_MEMBERS = 100
_DEEPEST = 3
_ZIP, _GZIP = b"PK\x03\x04", b"\x1f\x8b"


def read_files(path: Path) -> list[tuple[str, bytes]]:
    """The file itself or those in it, each with its name for messages."""
    name = printable(str(path))
    try:
        too_large = path.stat().st_size > MAX_BYTES
        with path.open("rb") as file:
            data = b"" if too_large else file.read(MAX_BYTES + 1)  # A pipe tells no size.
    except (OSError, ValueError) as error:
        raise InputError(f"{name}: {getattr(error, 'strerror', None) or error}") from None
    if too_large or len(data) > MAX_BYTES:
        raise _too_large(name, "is larger")
    return _unpack(name, data, MAX_BYTES, _DEEPEST)


def zipped_members(data: bytes, name: str) -> list[zipfile.ZipInfo]:
    with _unpacking(name):
        return zipfile.ZipFile(io.BytesIO(data)).infolist() if data.startswith(_ZIP) else []


def _unpack(name: str, data: bytes, room: int, depth: int) -> list[tuple[str, bytes]]:
    members = zipped_members(data, name)
    is_workbook = any(m.filename.startswith("xl/") or m.filename == "content.xml" for m in members)
    if is_workbook or not data.startswith((_ZIP, _GZIP)):
        return [(name, data)]
    if not depth:
        raise InputError(f"{name} is packed more than {_DEEPEST} times over; unpack it")
    files = []
    for member in _wanted(members, name) if members else [None]:
        with _unpacking(name):
            packed = io.BytesIO(data)
            with zipfile.ZipFile(packed).open(member) if member else gzip.open(packed) as stream:
                content = stream.read(room + 1)  # The size that an archive states may be false.
        if len(content) > room:
            raise _too_large(name, "unpacks to more")
        inner = f"{name}, file {quote(member.filename)}" if member else name
        files += (found := _unpack(inner, content, room, depth - 1))
        room -= sum(len(content) for _, content in found)
    return files


def _wanted(members: list[zipfile.ZipInfo], name: str) -> list[zipfile.ZipInfo]:
    """Without folders, and without the hidden files that macOS adds."""
    wanted = [m for m in members if not m.is_dir() and Path(m.filename).name[:1] != "."]
    if len(wanted) > _MAX_MEMBERS:
        raise InputError(f"{name} holds {len(wanted):,} files; unpack it, and give one")
    if any(member.flag_bits & 1 for member in wanted):
        raise InputError(f"{name} has a password; unpack it first")
    if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in wanted):
        # Python unpacks the others without heeding a limit.
        raise InputError(f"{name} is packed by another method than deflate; unpack it first")
    return wanted


@contextmanager
def _unpacking(name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Each layer of an archive has errors of its own.
        raise InputError(f"{name}: the archive is damaged: {quote(str(error))}") from None


def _too_large(name: str, verb: str) -> InputError:
    return InputError(
        f"{name} {verb} than {MAX_BYTES // 10**6} MB; cut it to the days that you need"
    )
