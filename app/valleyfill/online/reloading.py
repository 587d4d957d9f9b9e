"""Keep a live transformer's forecast in step with its files. Only a whole file replaces a part."""

import asyncio
import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from valleyfill.case import Sources
from valleyfill.errors import InputError
from valleyfill.inputs import SeriesFile
from valleyfill.online.wholeness import ends_line, sign_of_a_cut
from valleyfill_core.grid import Grid
from valleyfill_core.series import Series
from valleyfill_server.driver import Driver
from valleyfill_server.machine.forecast import Part, check
from valleyfill_server.machine.layers import Layer, Layers, Source

log = logging.getLogger(__name__)

POLL_S = 1.0


class Reloader:
    """`stored` has the last good files, which stand in for any that can't be used at first."""

    def __init__(self, sources: Sources, grid: Grid, stored: Mapping[Part, Layers | None]) -> None:
        self._sources = sources
        self._loaded = {part: _stamp(path) for part, path in sources.files.items()}
        self._seen = dict(self._loaded)
        self._faults: dict[Part, Exception] = {}
        files, origins = dict[Part, SeriesFile](), dict[Part, Source]()
        for part in sources.files:
            last = (stored.get(part) or Layers()).given
            try:
                files[part], origins[part] = self._read(part, grid, last)
            except InputError as error:
                if not (last and last.source and last.source.name == self._name(part)):
                    raise
                self._faults[part], origins[part] = error, last.source
                files[part] = SeriesFile(last.source.name, last.series, last.source.zone)
        if sources.limit_kw is not None:
            origins["limit"] = Source("--limit-kw")
        self.forecast = replace(sources.forecast(files), sources=origins)
        """As the files were at first."""

    async def run(self, driver: Driver) -> None:
        """Until cancelled."""
        for part, error in self._faults.items():
            _keep(driver, part, error)
        while True:
            await asyncio.sleep(POLL_S)
            await self.poll(driver)

    async def poll(self, driver: Driver) -> None:
        """Load each file that has changed, once it has stood still from one poll to the next."""
        transformer = driver.transformer
        for part, path in self._sources.files.items():
            seen, self._seen[part] = self._seen[part], _stamp(path)
            if seen != self._seen[part] or seen == self._loaded[part]:
                continue
            grid, last = transformer.outlook.grid, transformer.forecast.layers[part].given
            try:
                file, source = await asyncio.to_thread(self._read, part, grid, last)
            except InputError as error:
                _keep(driver, part, error)
            else:
                if _stamp(path) != seen:  # It was being written as it was read.
                    continue
                transformer.set_given(part, file.series, source, driver.clock())
                driver.set_fault(part, None)
                driver.wake()
            self._loaded[part] = seen

    def _name(self, part: Part) -> str:
        return str(self._sources.files[part].absolute())

    def _read(self, part: Part, grid: Grid, last: Layer | None) -> tuple[SeriesFile, Source]:
        """A file may end before the horizon does, but may not have a long gap in it."""
        file = self._sources.read(part)
        source = Source(self._name(part), file.zone, ends_line(self._sources.files[part]))
        if last and (sign := sign_of_a_cut(file.series, source, last)):
            raise InputError(f"{file.name} seems cut off: {sign}")
        if isinstance(file.series, Series):
            first = max(0, grid.ceil(file.series.edges_s[0]))
            end = min(grid.slots, grid.floor(file.series.edges_s[-1]))
            if first < end:
                file.on(Grid(grid.time_s(first), grid.slot_s, end - first))
        try:
            check(part, file.series)
        except ValueError as error:
            raise InputError(f"{error}; check the values and units in {file.name}") from None
        for warning in file.warnings:
            log.warning("%s", warning)
        return file, source


def _keep(driver: Driver, part: Part, error: Exception) -> None:
    driver.set_fault(part, f"kept the last good {part} forecast: {error}")


def _stamp(path: Path) -> tuple[float, int, int]:
    try:
        status = path.stat()
    except OSError:
        return 0.0, 0, 0
    return status.st_mtime, status.st_size, status.st_ino
