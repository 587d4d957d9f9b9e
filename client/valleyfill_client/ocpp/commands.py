"""The calls that go to a charger, in each version of OCPP. Answers are read with tolerance."""

import math
from abc import ABC, abstractmethod
from contextlib import suppress
from typing import Any, ClassVar

from valleyfill_client.ocpp import schedule
from valleyfill_client.ocpp.limit import AHEAD_S, NO_LIMIT, Limit
from valleyfill_client.ocpp.link import CallFailedError, Link, Payload
from valleyfill_client.ocpp.transaction import Transaction

DEFAULT_PROFILE_ID = 1_001_000
"""A profile replaces any other with its id, and installers count from 1."""
ABILITIES_S, LIMIT_S = 2.0, 3.0
"""How long each question may hold up a first profile."""

_UNREADABLE = (KeyError, IndexError, TypeError, ValueError, AttributeError, OverflowError)


def profile_id(connector: int) -> int:
    """Each profile of a connector replaces the last. Connector 0 has the default one."""
    return DEFAULT_PROFILE_ID + connector


class Commands(ABC):
    ABILITIES: ClassVar[dict[str, str]]
    """Our name for each thing that a charger can say of itself, by this version's. Units first."""
    CONNECTOR: ClassVar[str]
    PROFILE_ID: ClassVar[str]
    COMPOSITE: ClassVar[str]

    def __init__(self, link: Link) -> None:
        self.link = link

    async def abilities(self) -> dict[str, str]:
        names = {key.lower(): name for key, name in self.ABILITIES.items()}
        for keys in (list(self.ABILITIES), list(self.ABILITIES)[:1]):  # Some take one at a time.
            try:
                said = {str(key).lower(): value for key, value in await self._ask(keys) if value}
                return {name: str(said[key]) for key, name in names.items() if key in said}
            except CallFailedError as error:
                if is_hopeless(error) or is_silence(error):
                    break
            except _UNREADABLE:
                break
        return {}

    async def limit(self, connector: int, now_s: float) -> Limit | None:
        """What all its profiles together allow, if the charger can say."""
        question = {self.CONNECTOR: connector, "duration": AHEAD_S}
        with suppress(CallFailedError, *_UNREADABLE):
            answer = await self.link.call("GetCompositeSchedule", question, LIMIT_S)
            if _is_accepted(answer):
                return _limit(answer[self.COMPOSITE], int(now_s))
        return None

    async def set_profile(
        self, transaction: Transaction | None, head: Payload, body: Payload
    ) -> None:
        """For a transaction, or else as the default of every connector."""
        connector = transaction.connector if transaction else 0
        head = head | {"chargingProfilePurpose": "TxProfile" if transaction else "TxDefaultProfile"}
        head |= {"transactionId": transaction.id} if transaction and transaction.id != 0 else {}
        call = {self.CONNECTOR: connector, **self._profile(profile_id(connector), head, body)}
        if not _is_accepted(answer := await self.link.call("SetChargingProfile", call)):
            raise CallFailedError(f"{answer.get('status')!r:.50}")

    async def clear_profile(self, connector: int) -> bool:
        """Only ever our own. Tells whether there was one."""
        with suppress(CallFailedError):
            call = {self.PROFILE_ID: profile_id(connector)}
            return _is_accepted(await self.link.call("ClearChargingProfile", call, LIMIT_S))
        return False

    async def ask_for_reading(self, connector: int) -> None:
        with suppress(CallFailedError):
            call = {"requestedMessage": "MeterValues", **self._place(connector)}
            await self.link.call("TriggerMessage", call, ABILITIES_S)

    @abstractmethod
    async def display(self, transaction: Transaction, text: str | None) -> None:
        """Show the driver a text, or take it away."""

    @abstractmethod
    async def _ask(self, keys: list[str]) -> list[tuple[Any, Any]]: ...

    @abstractmethod
    def _profile(self, number: int, head: Payload, body: Payload) -> Payload: ...

    @abstractmethod
    def _place(self, connector: int) -> Payload: ...


class Commands16(Commands):
    ABILITIES: ClassVar[dict[str, str]] = {
        "ChargingScheduleAllowedChargingRateUnit": "units",
        "ChargingScheduleMaxPeriods": "periods",
        "ChargeProfileMaxStackLevel": "stack_level",
        "NumberOfConnectors": "connectors",
    }
    CONNECTOR, PROFILE_ID, COMPOSITE = "connectorId", "id", "chargingSchedule"

    async def display(self, transaction: Transaction, text: str | None) -> None:
        """This version has no message for it."""

    async def _ask(self, keys: list[str]) -> list[tuple[Any, Any]]:
        answer = await self.link.call("GetConfiguration", {"key": keys}, ABILITIES_S)
        return [(each.get("key"), each.get("value")) for each in answer["configurationKey"]]

    def _profile(self, number: int, head: Payload, body: Payload) -> Payload:
        profile = {"chargingProfileId": number, **head, "chargingSchedule": body}
        return {"csChargingProfiles": profile}

    def _place(self, connector: int) -> Payload:
        return {"connectorId": connector}


class Commands201(Commands):
    ABILITIES: ClassVar[dict[str, str]] = {
        "RateUnit": "units",
        "PeriodsPerSchedule": "periods",
        "ProfileStackLevel": "stack_level",
    }
    CONNECTOR, PROFILE_ID, COMPOSITE = "evseId", "chargingProfileId", "schedule"

    async def display(self, transaction: Transaction, text: str | None) -> None:
        if text is None:
            await self.link.call("ClearDisplayMessage", {"id": transaction.connector}, LIMIT_S)
            return
        message = {
            "id": transaction.connector,
            "priority": "InFront",
            "transactionId": transaction.id,
            "message": {"format": "ASCII", "language": "en", "content": text},
        }
        await self.link.call("SetDisplayMessage", {"message": message}, LIMIT_S)

    async def _ask(self, keys: list[str]) -> list[tuple[Any, Any]]:
        component = {"name": "SmartChargingCtrlr"}
        wanted = [{"component": component, "variable": {"name": key}} for key in keys]
        answer = await self.link.call("GetVariables", {"getVariableData": wanted}, ABILITIES_S)
        return [
            (each.get("variable", {}).get("name", key), each.get("attributeValue"))
            for key, each in zip(keys, answer["getVariableResult"], strict=False)
        ]

    def _profile(self, number: int, head: Payload, body: Payload) -> Payload:
        schedules = [{"id": number, **body}]
        return {"chargingProfile": {"id": number, **head, "chargingSchedule": schedules}}

    def _place(self, connector: int) -> Payload:
        return {"evse": {"id": connector}}


def commands_for(link: Link) -> Commands:
    return (Commands16 if link.version == "1.6" else Commands201)(link)


def is_hopeless(error: CallFailedError) -> bool:
    """The charger does not know the call, in whatever form."""
    return "NotSupported" in str(error) or "NotImplemented" in str(error)


def is_silence(error: CallFailedError) -> bool:
    return str(error) == "no answer"


def _is_accepted(answer: Payload) -> bool:
    return str(answer.get("status")).strip().lower() == "accepted"


def _limit(said: Payload, now_s: int) -> Limit | None:
    """It counts from now, whatever the charger's clock says. A limit below 0 stands for none."""
    periods = sorted(said["chargingSchedulePeriod"], key=lambda each: int(each["startPeriod"]))
    steps = [(now_s, NO_LIMIT)]
    for period in periods:
        if (after_s := int(period["startPeriod"])) < AHEAD_S:
            value = float(period["limit"])
            steps.append((now_s + max(0, after_s), value if 0 <= value < NO_LIMIT else NO_LIMIT))
    counts = [count for each in periods if (count := each.get("numberPhases")) in (1, 2, 3)]
    unit = "W" if str(said["chargingRateUnit"]).upper() in ("W", "POWER") else "A"
    phases = math.floor(max(counts)) if counts else None
    return Limit(schedule.tidied(steps), unit, phases, now_s + AHEAD_S) if periods else None
