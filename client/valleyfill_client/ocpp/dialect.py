"""What the versions of OCPP have in common, and what each must supply."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from typing import ClassVar

from valleyfill_client.ocpp.link import CallFailedError, Handlers, Link, Payload
from valleyfill_client.ocpp.meter import Reading, Sample
from valleyfill_client.ocpp.supply import Unit
from valleyfill_client.ocpp.transaction import Transaction

HEARTBEAT_S = 300
BACKDATED_S = 60
"""A charger whose clock is slow would take a schedule that begins now as not yet in force."""
DUE_S = 5
"""A start this near is not worth a stop."""


class Dialect(ABC):
    """One connection of one charger."""

    STOCK_ANSWERS: ClassVar[Mapping[str, Payload]]
    """For the calls that have no bearing on a plan."""

    def __init__(self, link: Link, clock: Callable[[], float], on_boot: Callable[[], None]) -> None:
        self.link, self._clock, self._booted = link, clock, on_boot
        self._unit: Unit | None = None

    def handlers(self) -> Handlers:
        return {
            **{action: _always(answer) for action, answer in self.STOCK_ANSWERS.items()},
            "BootNotification": self._on_boot,
            "DataTransfer": _always({"status": "UnknownVendorId"}),
            "Heartbeat": lambda _: {"currentTime": stamp(self._clock())},
            "SignCertificate": _always({"status": "Rejected"}),
            **self._own_handlers(),
        }

    async def unit(self) -> Unit:
        """Amperes, unless the charger says that it takes only watts."""
        if self._unit is None:
            allowed = ""
            with suppress(CallFailedError):
                allowed = await self._ask_units()
            words = {word.strip().lower() for word in allowed.split(",")}
            self._unit = "W" if words & {"w", "power"} and not words & {"a", "current"} else "A"
        return self._unit

    async def set_profile(self, transaction: Transaction, start_s: int) -> None:
        """Nothing until the start, then full power without end: a slow car must still finish."""
        supply = transaction.supply
        limit, unit = supply.limit(await self.unit())
        now_s = int(self._clock())
        origin_s = now_s - BACKDATED_S
        steps = [(0, 0), (start_s - origin_s, limit)] if start_s > now_s + DUE_S else [(0, limit)]
        phases = {"numberPhases": supply.phases} if supply.phases else {}
        schedule = {
            "startSchedule": stamp(origin_s),
            "chargingRateUnit": unit,
            "chargingSchedulePeriod": [{"startPeriod": s, "limit": x, **phases} for s, x in steps],
        }
        profile = {
            "stackLevel": 0,
            "chargingProfilePurpose": "TxProfile",
            "chargingProfileKind": "Absolute",
            "validFrom": stamp(origin_s),  # Some chargers count the periods from this.
        }
        call = self._profile_call(transaction, profile, schedule)
        status = (await self.link.call("SetChargingProfile", call))["status"]
        if status != "Accepted":
            raise CallFailedError(status)

    @abstractmethod
    async def clear_profile(self, transaction: Transaction) -> None: ...

    @abstractmethod
    async def display(self, transaction: Transaction, text: str | None) -> None:
        """Show the driver a text, or take it away."""

    @abstractmethod
    def _own_handlers(self) -> Handlers: ...

    @abstractmethod
    async def _ask_units(self) -> str: ...

    @abstractmethod
    def _profile_call(
        self, transaction: Transaction, profile: Payload, schedule: Payload
    ) -> Payload:
        """The connector's number is the profile's id, so that each profile replaces the last."""

    @abstractmethod
    def _sample(self, sampled: Payload) -> Sample: ...

    def _readings(self, call: Payload) -> list[Reading]:
        return [
            Reading.of(
                parse_stamp(entry["timestamp"]).timestamp(),
                list(map(self._sample, entry["sampledValue"])),
            )
            for entry in call.get("meterValue", [])
        ]

    def _on_boot(self, _: Payload) -> Payload:
        self._booted()
        return {"status": "Accepted", "currentTime": stamp(self._clock()), "interval": HEARTBEAT_S}


def stamp(time_s: float) -> str:
    return datetime.fromtimestamp(time_s, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def parse_stamp(text: str) -> datetime:
    time = datetime.fromisoformat(text.upper())
    return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)


def _always(answer: Payload) -> Callable[[Payload], Payload]:
    return lambda _: answer
