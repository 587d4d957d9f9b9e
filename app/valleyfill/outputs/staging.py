"""Puts a set of files into a folder: all of them, each whole, or none."""

import os
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile

from valleyfill.errors import InputError, RunError


def check_writable(out: Path) -> None:
    """Raise `InputError` now, rather than after a long run. It leaves nothing behind."""
    try:
        nearest = next(path for path in (out, *out.parents) if path.exists() or path.is_symlink())
        if not nearest.is_dir():
            raise InputError(f"--out {out}: {nearest} is not a folder; name another")
        TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"--out {out}: can't write there: {error.strerror}") from error


def publish(out: Path, files: Mapping[str, str | bytes | None]) -> None:
    """Write files by name, and remove those that are None.

    On `RunError` or Ctrl-C, the folder holds what it held before.
    """
    try:
        out.mkdir(parents=True, exist_ok=True)
        # Only a rename within one file system is atomic, so the stage lies inside the folder.
        with TemporaryDirectory(prefix=".staging-", dir=out, ignore_cleanup_errors=True) as stage:
            new, old = Path(stage, "new"), Path(stage, "old")
            new.mkdir()
            old.mkdir()
            for name, content in files.items():
                if content is not None:
                    _write(new / name, content)
                _keep(out / name, old / name)
            _swap(files, new, old, out)
    except OSError as error:
        where = f" ({Path(error.filename).name})" if error.filename else ""
        raise RunError(
            f"can't write the results to {out}: {error.strerror}{where}; "
            "mend that, or name another folder with --out"
        ) from error


def _write(path: Path, content: str | bytes) -> None:
    with path.open("wb") as file:
        # A warning may quote a file name that is not valid Unicode.
        file.write(content.encode(errors="replace") if isinstance(content, str) else content)
        file.flush()
        os.fsync(file.fileno())  # Some file systems report a full disk only here.


def _keep(path: Path, spare: Path) -> None:
    if path.exists():
        try:
            spare.hardlink_to(path)
        except OSError:  # The file system has no hard links.
            shutil.copy2(path, spare)


def _swap(names: Iterable[str], new: Path, old: Path, out: Path) -> None:
    try:
        for name in names:
            if (new / name).exists():
                (new / name).replace(out / name)
            else:
                (out / name).unlink(missing_ok=True)
    except BaseException:
        for name in names:
            if (new / name).exists():
                continue
            if (old / name).exists():
                (old / name).replace(out / name)
            else:
                (out / name).unlink(missing_ok=True)
        raise
