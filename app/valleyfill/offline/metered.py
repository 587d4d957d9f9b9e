"""For a replay that learns its forecast: the base files stand in for meters."""

from dataclasses import replace

from valleyfill_core.grid import Grid
from valleyfill_core.series import Daily
from valleyfill_server.machine.forecast import Forecast
from valleyfill_server.machine.metering.meters import ROOT, Metering, Meters


class BaseMeters:
    """One at the root, and on a network one on each circuit that has a base file."""

    def __init__(self, known: Forecast, grid: Grid) -> None:
        outlook, network, self._grid = known.on(grid), known.network, grid
        self._loads_kw = {ROOT: outlook.base_kw[:, None]}
        if network:
            carried_kw = network.carried_kw(outlook.own_kw)
            inner = outlook.own_kw.keys() - {network.root}
            self._loads_kw = {ROOT: carried_kw[network.root]} | {c: carried_kw[c] for c in inner}
            network = replace(network, loads={})
        self.forecast = replace(known.updated({"base": Daily.constant(0)}), network=network)
        """What the transformer knows ahead."""
        self.metering = Metering(frozenset(self._loads_kw), 2.0 * grid.slot_s, learns_base=True)

    def read(self, meters: Meters, now_s: float) -> None:
        for name, load_kw in self._loads_kw.items():
            meters.read_base(name, load_kw[self._grid.floor(now_s)].tolist(), now_s)
