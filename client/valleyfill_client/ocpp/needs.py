"""What an ISO 15118 car says that it needs."""

from dataclasses import dataclass, replace
from datetime import datetime

from valleyfill_client.ocpp.supply import Supply


@dataclass(frozen=True, slots=True)
class Needs:
    energy_kwh: float | None
    """From now on."""
    departure: datetime | None
    phases: int | None
    """None for direct current."""
    most_current_a: float | None = None
    most_power_kw: float | None = None

    def supply_from(self, offered: Supply) -> Supply:
        """What this car takes of a charger's supply."""
        if self.phases is None:
            power_kw = min(offered.power_kw, self.most_power_kw or offered.power_kw)
            return replace(offered, power_kw=power_kw, phases=None)
        current_a = min(offered.current_a, self.most_current_a or offered.current_a)
        phases = min(self.phases, offered.phases or self.phases)
        return Supply.alternating(current_a, phases, offered.voltage_v)
