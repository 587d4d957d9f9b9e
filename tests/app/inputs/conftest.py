from collections.abc import Callable
from pathlib import Path

import pytest

from valleyfill.inputs import (
    BaseOptions,
    FleetFile,
    FleetOptions,
    SeriesFile,
    TimeOptions,
    parse_zone,
    read_fleet,
    read_series,
)


@pytest.fixture
def write(tmp_path: Path) -> Callable[..., Path]:
    """Writes a synthetic file. Its lines may be indented with the test."""

    def write(content: str | bytes, name: str = "file.csv") -> Path:
        if isinstance(content, str):
            content = "".join(
                f"{line.strip(' ')}\n" for line in content.strip().split("\n")
            ).encode()
        (tmp_path / name).write_bytes(content)
        return tmp_path / name

    return write


@pytest.fixture
def series(write) -> Callable[..., SeriesFile]:
    def series(content, kind="base", tz=None, order=None, **options) -> SeriesFile:
        time_options = TimeOptions(tz and parse_zone(tz), order)
        return read_series(write(content), kind, time_options, BaseOptions(**options))

    return series


@pytest.fixture
def fleet(write) -> Callable[..., FleetFile]:
    def fleet(content, tz=None, order=None, **options) -> FleetFile:
        time_options = TimeOptions(tz and parse_zone(tz), order)
        return read_fleet(write(content), time_options, FleetOptions(**options))

    return fleet
