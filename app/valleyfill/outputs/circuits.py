"""A result on its network: the load in each circuit, and what holds each EV back."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from valleyfill.outputs.baselines import Baselines
from valleyfill.outputs.charges import Charges, Periods
from valleyfill_client.plan import Status
from valleyfill_core.arrays import Floats
from valleyfill_core.wiring import Place, wired
from valleyfill_server.monitor.loading import Gauge, Loading, Steps, tree

if TYPE_CHECKING:
    from valleyfill.result import Result


class Circuits:
    """`drawn` is the power as the limits count it. The mappings go by an EV's row."""

    def __init__(
        self, result: "Result", charges: Charges, drawn: Periods, baselines: Baselines | None
    ) -> None:
        assert result.outlook.network
        self._result, self._charges, self.network = result, charges, result.outlook.network
        self.depths = tree(self.network)
        self.said: Counter[Place] = Counter()
        """EVs by their place as it is wired or said, with nothing filled in."""
        self.faults: dict[int, str] = {}
        """Why the network has no place for an EV."""
        self._places = [*self._place_all()]
        self.loading = self._loading(drawn)
        self.on_arrival = self._loading(baselines.on_arrival()) if baselines else None
        self.holders = dict(self._holders())

    def figures(self) -> list[dict[str, Any]]:
        held = Counter(gauge.circuit for gauge in self.holders.values())
        circuits = [self.loading.figures(name, held[name]) for name in self.depths]
        for circuit in circuits:
            rival = self.on_arrival.figures(circuit["name"], 0) if self.on_arrival else None
            circuit["on_arrival_use"] = rival and rival["use"]
            for index, gauge in enumerate(circuit["gauges"]):
                gauge["on_arrival_peak"] = rival and rival["gauges"][index]["peak"]
        return circuits

    def held_back(self) -> list[dict[str, str]]:
        return [
            {"ev_id": self._charges.ev_ids[row], "circuit": gauge.circuit, "gauge": gauge.name}
            for row, gauge in self.holders.items()
        ]

    def _place_all(self) -> Iterator[Place]:
        requests, declared = self._result.requests, self._result.declared_places
        for row, ev_id in enumerate(self._charges.ev_ids):
            said = declared.get(ev_id, Place())
            if requests:
                said = Place(requests[row].circuit or "", requests[row].phases or "")
            try:
                place = self.network.place(ev_id, said)
            except ValueError as error:
                self.faults[row], place = str(error), Place(self.network.root)
            else:
                self.said[wired(ev_id, said, self.network.wiring)] += 1
            yield place

    def _loading(self, periods: Periods) -> Loading:
        grid, by_place = self._result.outlook.grid, defaultdict(list)
        for index, row in enumerate(periods.rows.tolist()):
            by_place[self._places[row]].append(index)
        times_s: Floats = np.array([periods.from_s, periods.to_s]) - grid.origin_s
        changes_kw = np.array([periods.kw, -periods.kw])
        steps = {
            place: Steps(times_s[:, own].ravel() / grid.slot_s, changes_kw[:, own].ravel())
            for place, own in by_place.items()
        }
        loading = Loading(self._result.outlook, steps)
        for name in self.depths:
            loading.measure(name)
        return loading

    def _holders(self) -> Iterator[tuple[int, Gauge]]:
        charges, requests, grid = self._charges, self._result.requests, self._result.outlook.grid
        wanting = charges.having(Status.CURTAILED) | charges.having(Status.UNPLACED)
        for row in np.flatnonzero(wanting).tolist():
            if requests:
                from_s, to_s = requests[row].plug_in.timestamp(), requests[row].deadline.timestamp()
            elif charges.started[row]:  # Its plan is all that a server knows of its stay.
                from_s, to_s = charges.start_s[row], charges.end_s[row]
            else:
                from_s, to_s = grid.origin_s, grid.end_s
            slots = slice(max(0, grid.floor(from_s)), max(0, grid.ceil(to_s)))
            gauge = self.loading.holder(self._places[row], charges.power_kw[row], slots)
            if gauge and row not in self.faults:
                yield row, gauge
