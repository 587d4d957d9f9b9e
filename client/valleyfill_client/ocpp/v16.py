"""OCPP 1.6J."""

import math
import secrets
from collections.abc import Mapping
from typing import ClassVar

from valleyfill_client.ocpp.dialect import Dialect, is_refusal, parse_stamp
from valleyfill_client.ocpp.link import Handlers, Payload
from valleyfill_client.ocpp.meter import REGISTER, Sample
from valleyfill_client.ocpp.quirks.payloads import number
from valleyfill_client.ocpp.tracker import State

_STATES = {
    "Available": State.VACANT,
    "Preparing": State.WAITING,
    "Charging": State.BUSY,
    "SuspendedEV": State.BUSY,
    "SuspendedEVSE": State.BUSY,
    "Finishing": State.FINISHED,
}
_ON_PURPOSE = ("EVDisconnected", "Remote", "DeAuthorized", "UnlockCommand", "EmergencyStop")
_AUTHORIZED = {"idTagInfo": {"status": "Accepted"}}


class V16(Dialect):
    STOCK_ANSWERS: ClassVar[Mapping[str, Payload]] = {
        "Authorize": _AUTHORIZED,
        "DiagnosticsStatusNotification": {},
        "FirmwareStatusNotification": {},
        "LogStatusNotification": {},
        "MeterValues": {},
        "SecurityEventNotification": {},
        "SignedFirmwareStatusNotification": {},
        "StatusNotification": {},
    }

    def _own_answers(self) -> Handlers:
        return {
            "StartTransaction": self._answer_start,
            "StopTransaction": lambda call: _AUTHORIZED if "idTag" in call else {},
        }

    def _answer_start(self, call: Payload) -> Payload:
        # A charger that missed the answer asks again, and must get the same id.
        known = self._tracker.repeated(
            call.get("connectorId") or 1,
            parse_stamp(call.get("timestamp")),
            _kwh(call.get("meterStart")),
        )
        # A counter would repeat on restart.
        transaction_id = known.id if known else 1 + secrets.randbelow(2**31 - 1)
        return {"transactionId": transaction_id, **_AUTHORIZED}

    def _hear(self, action: str, call: Payload, answer: Payload) -> None:
        tracker, connector = self._tracker, call.get("connectorId")
        stamp, transaction_id = parse_stamp(call.get("timestamp")), call.get("transactionId", 0)
        match action:
            case "StatusNotification" if connector and call.get("status") in _STATES:
                tracker.status(connector, _STATES[call["status"]], stamp)
            case "StartTransaction" if is_refusal(answer.get("idTagInfo", {})):
                tracker.turned_away(connector or 1)
            case "StartTransaction":
                given_id, register_kwh = (
                    answer.get("transactionId", 0),
                    _kwh(call.get("meterStart")),
                )
                tracker.started(connector or 1, given_id, stamp, register_kwh, call.get("idTag"))
            # Connector 0 is the whole charger's meter, unless it names a transaction.
            case "MeterValues" if connector or tracker.named(transaction_id):
                tracker.metered(connector, transaction_id, self._entries(call))
            case "MeterValues" if connector is None:
                tracker.metered(1, transaction_id, self._entries(call))
            case "StopTransaction":
                register_kwh, reason = _kwh(call.get("meterStop")), call.get("reason")
                tracker.stopped(
                    transaction_id, stamp, register_kwh, on_purpose=reason in _ON_PURPOSE
                )

    def _sample(self, sampled: Payload) -> Sample:
        value = None if sampled.get("format") == "SignedData" else number(sampled.get("value"))
        return Sample(
            sampled.get("measurand") or REGISTER,
            sampled.get("phase"),
            math.nan if value is None else value,
            sampled.get("unit"),
            sampled.get("context"),
            sampled.get("location"),
        )


def _kwh(energy_wh: int | None) -> float | None:
    return None if energy_wh is None else energy_wh / 1000
