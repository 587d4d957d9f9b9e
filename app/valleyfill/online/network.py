"""Keep a live transformer's network in step with its file, and with the base files it names."""

import asyncio
import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from valleyfill.case import Sources, with_root_phases
from valleyfill.errors import InputError
from valleyfill.inputs import Meter, NetworkFile, parse_network, read_network
from valleyfill.online.wholeness import Stamp, sign_of_a_cut_network, stamp, vetted
from valleyfill_core.grid import Grid
from valleyfill_core.series import Daily, Series
from valleyfill_core.transformer.network import Network
from valleyfill_server.driver import Driver
from valleyfill_server.machine.layers import Layer
from valleyfill_server.machine.state import NetworkFiles

log = logging.getLogger(__name__)


@dataclass
class _Pass:
    """What one pass over the files met with."""

    stamps: dict[Path, Stamp | None] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)


class NetworkReloader:
    """Each file has its own last good version, so a broken base file holds up no new rating.

    `phases` are those of --base. `stored` stands in for files that can't be used at first.
    """

    def __init__(
        self,
        path: Path,
        sources: Sources,
        grid: Grid,
        phases: tuple[Layer, ...],
        stored: Mapping[str, NetworkFiles | None],
    ) -> None:
        self._path, self._sources, self._name = path, sources, str(path.absolute())
        self._file, files, self._last = self._read(grid, stored.get(self._name))
        self._seen = self._last.stamps
        self.files = replace(files, phases=phases)

    @property
    def network(self) -> Network:
        loads = {
            circuit: _lines(self.files.bases[str(path.absolute())])
            for circuit, path in self._file.bases.items()
        }
        return with_root_phases(replace(self._file.network, loads=loads), _lines(self.files.phases))

    @property
    def meters(self) -> dict[str, Meter]:
        return self._sources.meters(self._file)

    def set_phases(self, phases: tuple[Layer, ...], driver: Driver) -> None:
        self.files = replace(self.files, phases=phases)
        self.tell(driver)

    def tell(self, driver: Driver) -> None:
        """Hand over what it has. A file that was only saved again moves no plan."""
        transformer, network = driver.transformer, self.network
        if not _is_same(network, transformer.forecast.network):
            transformer.set_network(network, driver.clock())
        transformer.keep_network(self._name, self.files)
        driver.set_fault("network", "; ".join(self._last.faults) or None)
        driver.wake()

    async def poll(self, driver: Driver) -> None:
        """Load the files if any has changed, once all have stood still since the last poll."""
        seen, self._seen = self._seen, {path: stamp(path) for path in self._last.stamps}
        if seen != self._seen or seen == self._last.stamps:
            return
        grid = driver.transformer.outlook.grid
        file, files, met = await asyncio.to_thread(self._read, grid, self.files, self._file)
        self._seen = {path: stamp(path) for path in met.stamps}
        if self._seen.items() <= seen.items():
            self._file, self.files, self._last = file, replace(files, phases=self.files.phases), met
            self.tell(driver)
        else:  # One was written as it was read, or is newly named and has yet to stand still.
            self._last.stamps = dict.fromkeys(met.stamps)

    def _read(
        self, grid: Grid, last: NetworkFiles | None, in_use: NetworkFile | None = None
    ) -> tuple[NetworkFile, NetworkFiles, _Pass]:
        """`in_use` is what `last` was made from, and still has the meters' secrets."""
        met = _Pass({self._path: stamp(self._path)})
        try:
            file = read_network(self._path)
            if last and (sign := sign_of_a_cut_network(file.text, last.text)):
                raise InputError(f"{file.name} seems cut off: {sign}")
            self._sources.meters(file)
            files = self._with_bases(file, grid, last, met)
        except InputError as error:
            if last is None:
                raise
            met.faults = [f"kept the last good network: {error}"]
            file = in_use or parse_network(last.text, self._path)
            files = self._with_bases(file, grid, last, met)
        else:
            log.info("%s", file.understood)
            for warning in file.warnings:
                log.warning("%s", warning)
        return file, files, met

    def _with_bases(
        self, file: NetworkFile, grid: Grid, last: NetworkFiles | None, met: _Pass
    ) -> NetworkFiles:
        bases = {}
        for path, circuit in {path: circuit for circuit, path in file.bases.items()}.items():
            met.stamps[path], name = stamp(path), str(path.absolute())
            before = last.bases.get(name, ()) if last else ()
            try:
                with file.about_base(circuit):
                    base = file.read_base(circuit, self._sources.times)
                    source = vetted(base, path, grid, None, before)
                bases[name] = tuple(Layer(line, source) for line in base.lines)
            except InputError as error:
                if not before:
                    raise
                met.faults.append(f"kept the last good base load: {error}")
                bases[name] = before
        return NetworkFiles(file.text, bases)


def _lines(layers: tuple[Layer, ...]) -> tuple[Series | Daily, ...]:
    return tuple(layer.series for layer in layers)


def _is_same(new: Network, old: Network | None) -> bool:
    def facts(network: Network) -> tuple[object, ...]:
        loads = {
            name: [np.r_[line.edges_s, line.values].tobytes() for line in lines]
            for name, lines in network.loads.items()
        }
        return network.circuits, network.voltage_v, network.wiring, loads

    return old is not None and facts(new) == facts(old)
