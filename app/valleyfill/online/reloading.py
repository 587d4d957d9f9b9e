"""Keep a live transformer's forecast in step with its files. Only a whole file replaces a part."""

import asyncio
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from datetime import UTC

from valleyfill.case import Sources
from valleyfill.errors import InputError
from valleyfill.inputs import Meter, SeriesFile
from valleyfill.online.meters.feeds import Feeds
from valleyfill.online.network import NetworkReloader
from valleyfill.online.wholeness import stamp, vetted
from valleyfill_core.grid import Grid
from valleyfill_core.series import Daily
from valleyfill_server.driver import Driver
from valleyfill_server.machine.forecast import Part, check
from valleyfill_server.machine.layers import Layer, Layers, Source
from valleyfill_server.machine.metering.meters import Metering
from valleyfill_server.machine.state import NetworkFiles

POLL_S = 1.0
LEARNED = "the meter"
"""The source of a base load of 0, which stands where --base is not given."""


class Reloader:
    """`stored` and `networks` have the last good files, for any that can't be used at first."""

    def __init__(
        self,
        sources: Sources,
        grid: Grid,
        stored: Mapping[Part, Layers | None],
        networks: Mapping[str, NetworkFiles | None] | None = None,
    ) -> None:
        self._sources = sources
        self._loaded = {part: stamp(path) for part, path in sources.files.items()}
        self._seen = dict(self._loaded)
        self._faults: dict[Part, Exception] = {}
        files, origins = dict[Part, SeriesFile](), dict[Part, Source]()
        networks = networks or {}
        phases = next((kept.phases for kept in networks.values() if kept), ())
        for part in sources.files:
            last = (stored.get(part) or Layers()).given
            try:
                files[part], origins[part] = self._read(part, grid, last, phases)
            except InputError as error:
                if not (last and last.source and last.source.name == self._name(part)):
                    raise
                self._faults[part], origins[part] = error, last.source
                files[part] = SeriesFile(last.source.name, last.series, last.source.zone)
        if sources.limit_kw is not None:
            origins["limit"] = Source("--limit-kw")
        if "base" not in files:
            zone = sources.times.zone or UTC
            files["base"] = SeriesFile(LEARNED, Daily.constant(0), zone)
            origins["base"] = Source(LEARNED, zone)
        if "base" not in self._faults:
            phases = _phases(files["base"], origins["base"])
        self._network = sources.network and NetworkReloader(
            sources.network, sources, grid, phases, networks
        )
        network = self._network.network if self._network else None
        self.forecast = replace(sources.forecast(files), sources=origins, network=network)
        """As the files were at first."""
        options, circuits = sources.meter_options, frozenset(self.meters)
        if options.failsafe_kw is not None and not circuits:
            raise InputError(
                "--failsafe-kw is for a stale meter, so it needs one: give --meter URL"
            )
        learns_base = "base" not in sources.files
        self.metering = Metering(circuits, options.timeout_s, options.failsafe_kw, learns_base)

    @property
    def meters(self) -> dict[str, Meter]:
        return self._network.meters if self._network else self._sources.meters(None)

    def begin(self, driver: Driver) -> None:
        """Before the driver's first turn, which would drop the stored network."""
        if self._network:
            self._network.tell(driver)

    async def run(self, driver: Driver) -> None:
        """Until cancelled."""
        for part, error in self._faults.items():
            _keep(driver, part, error)
        with closing(Feeds(driver, self._sources.meter_options.ca)) as feeds:
            while True:
                feeds.follow(self.meters)
                await asyncio.sleep(POLL_S)
                await self.poll(driver)

    async def poll(self, driver: Driver) -> None:
        """Load each file that has changed, once it has stood still from one poll to the next."""
        transformer = driver.transformer
        for part, path in self._sources.files.items():
            seen, self._seen[part] = self._seen[part], stamp(path)
            if seen != self._seen[part] or seen == self._loaded[part]:
                continue
            grid, last = transformer.outlook.grid, transformer.forecast.layers[part].given
            phases = self._network.files.phases if self._network else ()
            try:
                file, source = await asyncio.to_thread(self._read, part, grid, last, phases)
            except InputError as error:
                _keep(driver, part, error)
            else:
                if stamp(path) != seen:  # It was being written as it was read.
                    continue
                transformer.set_given(part, file.series, source, driver.clock())
                if part == "base" and self._network:
                    self._network.set_phases(_phases(file, source), driver)
                driver.set_fault(part, None)
                driver.wake()
            self._loaded[part] = seen
        if self._network:
            await self._network.poll(driver)

    def _name(self, part: Part) -> str:
        return str(self._sources.files[part].absolute())

    def _read(
        self, part: Part, grid: Grid, last: Layer | None, phases: tuple[Layer, ...]
    ) -> tuple[SeriesFile, Source]:
        """`phases` are those of the last good base."""
        file, path = self._sources.read(part), self._sources.files[part]
        source = vetted(file, path, grid, last, phases if part == "base" and file.phases else ())
        try:
            for series in (file.series, *file.phases):
                check(part, series)
        except ValueError as error:
            raise InputError(f"{error}; check the values and units in {file.name}") from None
        return file, source


def without_stand_in(stored: Mapping[Part, Layers | None]) -> dict[Part, Layers | None]:
    """Else the 0 of a learned base load would hold until a new --base begins."""

    def stands_in(layers: Layers | None) -> bool:
        given = layers and layers.given
        return bool(given and given.source and given.source.name == LEARNED)

    return {part: layers for part, layers in stored.items() if not stands_in(layers)}


def _phases(file: SeriesFile, source: Source) -> tuple[Layer, ...]:
    return tuple(Layer(line, source) for line in file.phases)


def _keep(driver: Driver, part: Part, error: Exception) -> None:
    driver.set_fault(part, f"kept the last good {part} forecast: {error}")
