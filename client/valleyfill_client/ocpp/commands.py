"""The calls that go to a charger, in each version of OCPP."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress

from valleyfill_client.ocpp.dialect import stamp
from valleyfill_client.ocpp.link import CallFailedError, Link, Payload
from valleyfill_client.ocpp.supply import Unit
from valleyfill_client.ocpp.transaction import Transaction

BACKDATED_S = 60
DUE_S = 5
_UNITS_KEY = "ChargingScheduleAllowedChargingRateUnit"


class Commands(ABC):
    def __init__(self, link: Link, clock: Callable[[], float]) -> None:
        self.link, self._clock = link, clock
        self._unit: Unit | None = None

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
    async def _ask_units(self) -> str: ...

    @abstractmethod
    def _profile_call(
        self, transaction: Transaction, profile: Payload, schedule: Payload
    ) -> Payload:
        """The connector's number is the profile's id, so that each profile replaces the last."""


class Commands16(Commands):
    async def clear_profile(self, transaction: Transaction) -> None:
        await self.link.call("ClearChargingProfile", {"id": transaction.connector})

    async def display(self, transaction: Transaction, text: str | None) -> None:
        """This version has no message for it."""

    async def _ask_units(self) -> str:
        answer = await self.link.call("GetConfiguration", {"key": [_UNITS_KEY]})
        entries = answer.get("configurationKey", [])
        return ",".join(e.get("value", "") for e in entries if e["key"] == _UNITS_KEY)

    def _profile_call(
        self, transaction: Transaction, profile: Payload, schedule: Payload
    ) -> Payload:
        ids = {"chargingProfileId": transaction.connector, "transactionId": transaction.id}
        return {
            "connectorId": transaction.connector,
            "csChargingProfiles": {**ids, **profile, "chargingSchedule": schedule},
        }


class Commands201(Commands):
    async def clear_profile(self, transaction: Transaction) -> None:
        await self.link.call("ClearChargingProfile", {"chargingProfileId": transaction.connector})

    async def display(self, transaction: Transaction, text: str | None) -> None:
        if text is None:
            await self.link.call("ClearDisplayMessage", {"id": transaction.connector})
            return
        message = {
            "id": transaction.connector,
            "priority": "InFront",
            "transactionId": transaction.id,
            "message": {"format": "ASCII", "language": "en", "content": text},
        }
        await self.link.call("SetDisplayMessage", {"message": message})

    async def _ask_units(self) -> str:
        wanted = {"component": {"name": "SmartChargingCtrlr"}, "variable": {"name": "RateUnit"}}
        answer = await self.link.call("GetVariables", {"getVariableData": [wanted]})
        return str(answer["getVariableResult"][0].get("attributeValue", ""))

    def _profile_call(
        self, transaction: Transaction, profile: Payload, schedule: Payload
    ) -> Payload:
        ids = {"id": transaction.connector, "transactionId": transaction.id}
        schedules = [{"id": transaction.connector, **schedule}]
        return {
            "evseId": transaction.connector,
            "chargingProfile": {**ids, **profile, "chargingSchedule": schedules},
        }


def commands_for(link: Link, clock: Callable[[], float]) -> Commands:
    return (Commands16 if link.version == "1.6" else Commands201)(link, clock)
