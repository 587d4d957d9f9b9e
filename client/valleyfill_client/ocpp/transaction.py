"""What the bridge must remember of a running transaction. The gateway has its request and plan."""

from dataclasses import dataclass, field

from valleyfill_client.ocpp.limit import Limit
from valleyfill_client.ocpp.supply import Supply

TransactionId = int | str


@dataclass(slots=True)
class Transaction:
    charger_id: str
    connector: int
    id: TransactionId
    began_s: float
    """On the charger's clock."""
    first_register_kwh: float | None
    supply: Supply
    release_s: int
    """When the charger, told nothing more, lets the car draw."""
    card: str | None = None
    parked: bool = False
    """The charger has ended it, but the car is still there and keeps its plan."""
    register_scale: float = 1.0
    register_shift_kwh: float = 0.0
    """A register times the scale, plus this, is on a par with the first register."""
    installed: Limit | None = field(default_factory=Limit)
    """The installer's limit. None until the charger has been asked."""
    has_profile: bool = False
    knows_energy: bool = False
    knows_departure: bool = False
    """Else each of the two is only a default."""
    hurries: bool = False
    """The driver wants all the energy first."""
    departure_s: float | None = None
    """Where the request's deadline has been brought forward to that end."""

    @property
    def ev_id(self) -> str:
        return f"{self.charger_id}/{self.connector}"


def is_placeholder(transaction_id: TransactionId) -> bool:
    """What stands in for an id that a charger never got, or that the bridge has not heard."""
    return transaction_id in (-1, 0, "")
