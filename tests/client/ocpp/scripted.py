"""A charger that sends whatever a test likes, on a WebSocket of its own."""

import asyncio
import json
import time
from collections import defaultdict
from datetime import UTC, datetime

from websockets.asyncio.client import connect

ACCEPTS = ("SetChargingProfile", "RemoteStartTransaction", "RequestStartTransaction")


def stamp(ago_s=0, zone="Z"):
    return datetime.fromtimestamp(time.time() - ago_s, UTC).strftime("%Y-%m-%dT%H:%M:%S") + zone


class Scripted:
    def __init__(self, name):
        self.name, self.ev_id = name, f"{name}/1"
        self.calls, self._answers = defaultdict(asyncio.Queue), asyncio.Queue()

    async def connect(self, address, protocols=("ocpp1.6",), **options):
        url = f"ws://{address}/{self.name}"
        self.socket = await connect(url, subprotocols=protocols, proxy=None, **options)
        self._reading = asyncio.create_task(self._read())
        return self

    async def close(self):
        self._reading.cancel()
        await self.socket.close()

    async def _read(self):
        async for text in self.socket:
            match json.loads(text):
                case [2, unique_id, action, payload]:
                    answer = [3, unique_id, {"Status": "accepted", "extra": None}]
                    refusal = [4, unique_id, "NotImplemented", "", {}]
                    await self.socket.send(json.dumps(answer if action in ACCEPTS else refusal))
                    self.calls[action].put_nowait(payload)
                case frame:
                    self._answers.put_nowait(frame)

    async def call(self, action, payload):
        await self.socket.send(json.dumps([2, "id", action, payload]))
        kind, _, answer, *_ = await self._answers.get()
        assert kind == 3, answer
        return answer

    async def status(self, status, connector=1):
        await self.call("StatusNotification", {"connectorId": connector, "status": status})

    async def start(self, **more):
        usual = {"connectorId": 1, "idTag": "card", "meterStart": 500_000, "timestamp": stamp()}
        return (await self.call("StartTransaction", usual | more))["transactionId"]

    async def stop(self, transaction, **more):
        usual = {"transactionId": transaction, "meterStop": 500_000, "timestamp": stamp()}
        await self.call("StopTransaction", usual | more)

    async def meter(self, transaction, register_wh, power_w, ago_s=0):
        samples = [{"value": register_wh}, {"value": power_w, "measurand": "power.active.import"}]
        values = [{"timestamp": stamp(ago_s), "sampledValue": samples}]
        call = {"connectorId": 1, "transactionId": transaction, "meterValue": values}
        await self.call("MeterValues", call)

    async def event(self, kind, trigger, transaction, **more):
        head = {"eventType": kind, "triggerReason": trigger, "timestamp": stamp()}
        info = {"transactionInfo": {"transactionId": transaction}}
        await self.call("TransactionEvent", head | info | more)

    async def limits(self):
        """Those of the next profile for a transaction, in 1.6."""
        while True:
            profile = (await self.calls["SetChargingProfile"].get())["csChargingProfiles"]
            if profile["chargingProfilePurpose"] == "TxProfile":
                return [p["limit"] for p in profile["chargingSchedule"]["chargingSchedulePeriod"]]
