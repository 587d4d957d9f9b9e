"""Keep a live transformer's forecast in step with its files."""

import asyncio
import logging
from pathlib import Path

from valleyfill.case import Sources
from valleyfill.errors import InputError
from valleyfill.inputs import SeriesFile
from valleyfill_core.grid import Grid
from valleyfill_core.series import Series
from valleyfill_server.driver import Driver
from valleyfill_server.machine.forecast import Part

log = logging.getLogger(__name__)

POLL_S = 1.0


class Reloader:
    def __init__(self, sources: Sources, grid: Grid) -> None:
        self._sources = sources
        self._loaded = {part: _stamp(path) for part, path in sources.files.items()}
        self._seen = dict(self._loaded)
        files = {part: self._read(part, grid) for part in sources.files}
        self.forecast = sources.forecast(files)
        """As the files were at first."""

    async def run(self, driver: Driver) -> None:
        """Until cancelled."""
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
            self._loaded[part] = seen
            try:
                file = await asyncio.to_thread(self._read, part, transformer.outlook.grid)
                transformer.set_forecast({part: file.series}, driver.clock())
            except (InputError, ValueError) as error:
                driver.set_fault(part, f"kept the last good {part} forecast: {error}")
            else:
                driver.set_fault(part, None)
                driver.wake()

    def _read(self, part: Part, grid: Grid) -> SeriesFile:
        """A file may end before the horizon does, but may not have a long gap in it."""
        file = self._sources.read(part)
        if isinstance(file.series, Series):
            first = max(0, grid.ceil(file.series.edges_s[0]))
            end = min(grid.slots, grid.floor(file.series.edges_s[-1]))
            if first < end:
                file.on(Grid(grid.time_s(first), grid.slot_s, end - first))
        for warning in file.warnings:
            log.warning("%s", warning)
        return file


def _stamp(path: Path) -> tuple[float, int, int]:
    try:
        status = path.stat()
    except OSError:
        return 0.0, 0, 0
    return status.st_mtime, status.st_size, status.st_ino
