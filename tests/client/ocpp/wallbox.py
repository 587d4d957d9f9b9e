"""A scripted charger that keeps its profiles, and so knows what it lets a car draw."""

import asyncio
import json
import math
import time
from datetime import UTC, datetime

from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosed


def periods(profile):
    return profile["schedule"]["chargingSchedulePeriod"]


class Wallbox:
    def __init__(self, name, changed, version="1.6", says=None, installed_a=None):
        self.name, self.version, self._changed = name, version, changed
        self.says, self.installed_a = says or {}, installed_a
        self.rejects, self.ignores = lambda _: False, ()
        self.profiles, self.offered, self.transaction = {}, [], None
        self._answers = asyncio.Queue()

    async def connect(self, address):
        protocols = [f"ocpp{self.version}"]
        self.socket = await connect(f"ws://{address}/{self.name}", subprotocols=protocols)
        self._serving = asyncio.create_task(self._serve())
        await self.call("BootNotification")

    async def call(self, action, **payload):
        await self.socket.send(json.dumps([2, "id", action, payload]))
        return await self._answers.get()

    async def start(self):
        now = datetime.now(UTC).isoformat()
        if self.version == "1.6":
            said = {"connectorId": 1, "idTag": "card", "meterStart": 0, "timestamp": now}
            self.transaction = (await self.call("StartTransaction", **said))["transactionId"]
        else:
            self.transaction = "t"
            said = {"eventType": "Started", "triggerReason": "Authorized", "seqNo": 0}
            said |= {"timestamp": now, "transactionInfo": {"transactionId": "t"}, "evse": {"id": 1}}
            await self.call("TransactionEvent", **said)

    async def meter(self, watts):
        sample = {"value": str(watts), "measurand": "Power.Active.Import"}
        values = [{"timestamp": datetime.now(UTC).isoformat(), "sampledValue": [sample]}]
        said = {"connectorId": 1, "transactionId": self.transaction, "meterValue": values}
        await self.call("MeterValues", **said)

    def profile(self, purpose="TxProfile"):
        return next((p for p in self.profiles.values() if p["purpose"] == purpose), None)

    def limit(self, time_s=None):
        if not (profile := self.profile() or self.profile("TxDefaultProfile")):
            return self.installed_a or 32
        after_s = math.inf
        if origin := profile["schedule"].get("startSchedule"):
            after_s = (time_s or time.time()) - datetime.fromisoformat(origin).timestamp()
        return [each["limit"] for each in periods(profile) if each["startPeriod"] <= after_s][-1]

    async def _serve(self):
        try:
            async for text in self.socket:
                kind, unique_id, *rest = json.loads(text)
                if kind != 2:
                    self._answers.put_nowait(rest[0])
                elif rest[0] not in self.ignores:
                    await self.socket.send(json.dumps([3, unique_id, self._answer(*rest)]))
                    self._changed()
        except ConnectionClosed:
            pass

    def _answer(self, action, call):
        if action == "GetConfiguration":
            return {"configurationKey": [{"key": k, "value": v} for k, v in self.says.items()]}
        if action == "GetCompositeSchedule":
            now = [{"startPeriod": 0, "limit": self.limit()}]
            schedule = {"chargingRateUnit": "A", "chargingSchedulePeriod": now}
            key = "chargingSchedule" if self.version == "1.6" else "schedule"
            return {"status": "Accepted", key: schedule}
        if action == "ClearChargingProfile":
            (number,) = call.values()
            assert number > 1_000_000
            return {"status": "Accepted" if self.profiles.pop(number, None) else "Unknown"}
        if action == "SetChargingProfile":
            said = call.get("csChargingProfiles") or call["chargingProfile"]
            schedule = said["chargingSchedule"]
            profile = said | {"purpose": said["chargingProfilePurpose"]}
            profile["schedule"] = schedule if self.version == "1.6" else schedule[0]
            self.offered.append(profile)
            if not self.rejects(profile):
                self.profiles[said.get("chargingProfileId") or said["id"]] = profile
                return {"status": "Accepted"}
        return {"status": "Rejected"}


class Yard:
    """Wallboxes, and what they have been seen to allow together."""

    def __init__(self):
        self.boxes, self.watch, self._news = [], lambda: None, asyncio.Event()

    async def add(self, address, name, *more, **traits):
        self.boxes.append(box := Wallbox(name, self._changed, *more, **traits))
        await box.connect(address)
        return box

    async def until(self, condition):
        while not condition():
            self._news.clear()
            await self._news.wait()

    async def aclose(self):
        await asyncio.gather(*(box.socket.close() for box in self.boxes))

    def _changed(self):
        self.watch()
        self._news.set()
