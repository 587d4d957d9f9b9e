"""Ordinary chargers of both versions, played by peer.js."""

import asyncio
import json
from dataclasses import dataclass
from datetime import UTC, datetime

ACCEPTED = {"status": "Accepted"}


class PeerError(Exception):
    """With the OCPP error's code, or the HTTP status."""


@dataclass
class Profile:
    connector: int
    transaction: int | str
    id: int
    origin: datetime
    unit: str
    periods: list[dict]

    @property
    def start(self):
        """When the charger lets the car draw. None if it does from the first."""
        *stop, go = self.periods
        assert [(period["startPeriod"], period["limit"]) for period in stop] in ([], [(0, 0)])
        assert go["limit"] > 0
        if not stop:
            assert go["startPeriod"] == 0
            return None
        return datetime.fromtimestamp(self.origin.timestamp() + go["startPeriod"], UTC)

    @property
    def limit(self):
        return self.periods[-1]["limit"], self.unit, self.periods[-1].get("numberPhases")


class Charger:
    def __init__(self, name, clock, reader, writer):
        self.name, self.clock, self._writer = name, clock, writer
        self._heard = {kind: asyncio.Queue() for kind in ("done", "call", "fault")}
        self._reading = asyncio.create_task(self._read(reader))

    async def _read(self, reader):
        async for line in reader:
            kind, value = json.loads(line)
            self._heard[kind].put_nowait(value)

    async def do(self, command, argument=None):
        self._writer.write(json.dumps([command, argument]).encode() + b"\n")
        done = await self._heard["done"].get()
        if "error" in done:
            raise PeerError(done["error"])
        return done["result"]

    def close(self):
        self._reading.cancel()
        self._writer.close()
        assert self._heard["fault"].empty(), self._heard["fault"].get_nowait()

    async def connect(self, address, scheme="ws", **options):
        while not self._heard["call"].empty():
            self._heard["call"].get_nowait()
        place = {"endpoint": f"{scheme}://{address}", "identity": self.name}
        await self.do("connect", place | {"protocols": [self.protocol]} | options)

    async def drop(self):
        await self.do("drop")
        await self.asked("closed")

    async def call(self, action, /, **payload):
        return await self.do("call", [action, payload])

    async def answer(self, **answers):
        await self.do("answer", answers)

    async def asked(self, action):
        """The payload of the bridge's next call of this kind."""
        while (call := await self._heard["call"].get())[0] != action:
            pass
        return call[1]

    async def profile(self):
        connector, profile, profile_id, schedule = self._parts(
            await self.asked("SetChargingProfile")
        )
        assert profile["chargingProfilePurpose"] == "TxProfile"
        assert profile["chargingProfileKind"] == "Absolute"
        assert profile["validFrom"] == schedule["startSchedule"]
        assert "validTo" not in profile and "duration" not in schedule
        return Profile(
            connector,
            profile["transactionId"],
            profile_id,
            datetime.fromisoformat(schedule["startSchedule"]),
            schedule["chargingRateUnit"],
            schedule["chargingSchedulePeriod"],
        )

    def now(self, ago_s=0):
        return datetime.fromtimestamp(self.clock() - ago_s, UTC).isoformat(timespec="seconds")


class Charger16(Charger):
    protocol = "ocpp1.6"

    async def takes(self, unit):
        key = {"key": "ChargingScheduleAllowedChargingRateUnit", "readonly": True}
        value = unit.replace("A", "Current").replace("W", "Power")
        await self.answer(GetConfiguration={"configurationKey": [key | {"value": value}]})

    async def boot(self):
        return await self.call("BootNotification", chargePointVendor="V", chargePointModel="M")

    async def start(self, connector=1, timestamp=None):
        answer = await self.call(
            "StartTransaction",
            connectorId=connector,
            idTag="card",
            meterStart=500_000,
            timestamp=timestamp or self.now(),
        )
        assert answer["idTagInfo"] == ACCEPTED
        return answer["transactionId"]

    async def meter(self, transaction, power_kw, energy_kwh, ago_s=0):
        samples = [{"value": str(500_000 + energy_kwh * 1000)}]
        if power_kw is not None:
            samples += [{"value": str(power_kw), "measurand": "Power.Active.Import", "unit": "kW"}]
        values = [{"timestamp": self.now(ago_s), "sampledValue": samples}]
        await self.call("MeterValues", connectorId=1, transactionId=transaction, meterValue=values)

    async def stop(self, transaction):
        await self.call(
            "StopTransaction", transactionId=transaction, meterStop=510_000, timestamp=self.now()
        )

    def _parts(self, call):
        profile = call["csChargingProfiles"]
        schedule = profile["chargingSchedule"]
        return call["connectorId"], profile, profile["chargingProfileId"], schedule


class Charger201(Charger):
    protocol = "ocpp2.0.1"
    _events = 0

    async def takes(self, unit):
        result = {"component": {"name": "SmartChargingCtrlr"}, "variable": {"name": "RateUnit"}}
        result |= {"attributeStatus": "Accepted", "attributeValue": unit}
        await self.answer(GetVariables={"getVariableResult": [result]})

    async def boot(self):
        station = {"model": "M", "vendorName": "V"}
        return await self.call("BootNotification", chargingStation=station, reason="PowerUp")

    async def event(self, kind, trigger, transaction, **more):
        self._events += 1
        head = {"eventType": kind, "triggerReason": trigger, "seqNo": self._events}
        head |= {"timestamp": self.now(), "transactionInfo": {"transactionId": transaction}}
        return await self.call("TransactionEvent", **head | more)

    async def start(self, connector=1, timestamp=None):
        timestamp = timestamp or self.now()
        transaction = f"{connector}-{timestamp}"
        await self.event(
            "Started",
            "Authorized",
            transaction,
            timestamp=timestamp,
            evse={"id": connector, "connectorId": 1},
            meterValue=[{"timestamp": timestamp, "sampledValue": [{"value": 500_000}]}],
        )
        return transaction

    async def meter(self, transaction, power_kw, energy_kwh, ago_s=0):
        samples = [{"value": 500 + energy_kwh, "unitOfMeasure": {"unit": "Wh", "multiplier": 3}}]
        if power_kw is not None:
            samples += [{"value": power_kw * 1000, "measurand": "Power.Active.Import"}]
        values = [{"timestamp": self.now(ago_s), "sampledValue": samples}]
        await self.event("Updated", "MeterValuePeriodic", transaction, meterValue=values)

    async def stop(self, transaction):
        await self.event("Ended", "EVDeparted", transaction)

    def _parts(self, call):
        profile = call["chargingProfile"]
        (schedule,) = profile["chargingSchedule"]
        return call["evseId"], profile, profile["id"], schedule
