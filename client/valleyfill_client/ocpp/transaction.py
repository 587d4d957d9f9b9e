"""What the bridge must remember of a running transaction. The gateway has its request and plan."""

from dataclasses import dataclass

from valleyfill_client.ocpp.supply import Supply


@dataclass(slots=True)
class Transaction:
    charger_id: str
    connector: int
    id: int | str
    began_s: float
    """On the charger's clock."""
    first_register_kwh: float | None
    supply: Supply
    release_s: int
    """When the charger, told nothing more, lets the car draw."""

    @property
    def ev_id(self) -> str:
        return f"{self.charger_id}/{self.connector}"
