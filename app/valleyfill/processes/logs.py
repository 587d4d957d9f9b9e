"""Where log records go. They go to standard error, one to a line, whatever text they quote."""

import json
import logging
import sys
from datetime import UTC, datetime


class _Terminal(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        label = "" if record.levelno < logging.WARNING else f"{record.levelname.lower()}: "
        return label + printable(record.getMessage()) + _trace(self, record)


class _Json(logging.Formatter):
    """A record's `fields`, given by `extra`, stand beside its message."""

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        message = record.getMessage() + _trace(self, record)
        head = {"time": time, "level": record.levelname.lower(), "message": message}
        return json.dumps(head | getattr(record, "fields", {}))


def to_terminal(level: int = logging.INFO) -> None:
    _install(_Terminal(), level)


def as_json() -> None:
    """Also for what Python itself would print: warnings, and errors that nothing caught."""
    _install(_Json(), logging.INFO)
    logging.captureWarnings(True)
    sys.excepthook = lambda _, error, __: logging.critical("crashed", exc_info=error)
    sys.unraisablehook = lambda lost: logging.error("ignored an error", exc_info=lost.exc_value)


def printable(text: str) -> str:
    """Escape what a terminal would act on."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def _trace(formatter: logging.Formatter, record: logging.LogRecord) -> str:
    lines = formatter.formatException(record.exc_info).split("\n") if record.exc_info else []
    return "".join(f"\n{printable(line)}" for line in lines)


def _install(formatter: logging.Formatter, level: int) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(formatter)
    logging.basicConfig(level=level, handlers=[handler], force=True)
