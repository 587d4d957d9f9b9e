"""OCPP 2.0.1. What the bridge calls a connector is an EVSE here."""

import math
from collections.abc import Mapping
from datetime import UTC
from typing import ClassVar

from valleyfill_client.ocpp.dialect import Dialect, is_refusal, parse_stamp
from valleyfill_client.ocpp.link import Handlers, Payload
from valleyfill_client.ocpp.meter import REGISTER, Sample, total
from valleyfill_client.ocpp.needs import Needs
from valleyfill_client.ocpp.tracker import State

_STATES = {"Available": State.VACANT, "Occupied": State.OCCUPIED}
_ON_PURPOSE = {"EVDisconnected", "EVDeparted", "EVCommunicationLost", "StopAuthorized"}
_ON_PURPOSE |= {"Remote", "RemoteStop", "DeAuthorized", "Deauthorized", "EmergencyStop"}
"""Among the reasons for a stop, and those for its message."""
_ROUTINE = ("MeterValuePeriodic", "MeterValueClock")
_AUTHORIZED = {"idTokenInfo": {"status": "Accepted"}}
_PHASES = {"AC_single_phase": 1, "AC_two_phase": 2, "AC_three_phase": 3, "DC": None}


class V201(Dialect):
    STOCK_ANSWERS: ClassVar[Mapping[str, Payload]] = {
        "Authorize": _AUTHORIZED,
        "ClearedChargingLimit": {},
        "FirmwareStatusNotification": {},
        "Get15118EVCertificate": {"status": "Failed", "exiResponse": ""},
        "GetCertificateStatus": {"status": "Failed"},
        "LogStatusNotification": {},
        "MeterValues": {},
        "NotifyChargingLimit": {},
        "NotifyCustomerInformation": {},
        "NotifyDisplayMessages": {},
        "NotifyEVChargingNeeds": {"status": "Accepted"},
        "NotifyEVChargingSchedule": {"status": "Accepted"},
        "NotifyEvent": {},
        "NotifyMonitoringReport": {},
        "NotifyReport": {},
        "PublishFirmwareStatusNotification": {},
        "ReportChargingProfiles": {},
        "ReservationStatusUpdate": {},
        "SecurityEventNotification": {},
        "StatusNotification": {},
    }

    def _own_answers(self) -> Handlers:
        return {"TransactionEvent": lambda call: _AUTHORIZED if "idToken" in call else {}}

    def _hear(self, action: str, call: Payload, answer: Payload) -> None:
        tracker, evse = self._tracker, call.get("evseId")
        match action:
            case "StatusNotification" if evse and call.get("connectorStatus") in _STATES:
                state, stamp = _STATES[call["connectorStatus"]], parse_stamp(call.get("timestamp"))
                tracker.status(evse, state, stamp, plug=call.get("connectorId", 1))
            case "TransactionEvent":
                self._hear_event(call, is_refusal(answer.get("idTokenInfo", {})))
            case "MeterValues" if evse:
                tracker.metered(evse, "", self._entries(call))
            case "NotifyEVChargingNeeds":
                tracker.charger.need(evse or 1, _needs(call.get("chargingNeeds", {})))

    def _hear_event(self, call: Payload, is_refused: bool) -> None:
        tracker, info, kind = self._tracker, call.get("transactionInfo", {}), call.get("eventType")
        transaction_id, evse = info.get("transactionId", ""), call.get("evse", {}).get("id")
        stamp, trigger = parse_stamp(call.get("timestamp")), call.get("triggerReason")
        entries = self._entries(call)
        registers = (total(entry.samples, REGISTER) for entry in entries)
        register_kwh = next((kwh for kwh in registers if kwh is not None), None)
        if kind == "Ended":
            on_purpose = bool({trigger, info.get("stoppedReason")} & _ON_PURPOSE)
            tracker.stopped(transaction_id, stamp, register_kwh, on_purpose=on_purpose)
        elif (
            is_refused
            or not tracker.is_new(transaction_id)
            or (kind != "Started" and trigger in _ROUTINE)
        ):
            tracker.metered(evse, transaction_id, entries)
        # One that began with a card has no EVSE until the driver has chosen one.
        elif evse or (
            info.get("chargingState") == "Charging" and (evse := tracker.likely_connector())
        ):
            card = call.get("idToken", {}).get("idToken")
            tracker.started(evse, transaction_id, stamp, register_kwh, card)

    def _sample(self, sampled: Payload) -> Sample:
        unit = sampled.get("unitOfMeasure", {})
        multiplier = unit.get("multiplier", 0)
        scale = 10.0**multiplier if abs(multiplier) < 20 else math.nan
        return Sample(
            sampled.get("measurand") or REGISTER,
            sampled.get("phase"),
            sampled.get("value", math.nan) * scale,
            unit.get("unit"),
            sampled.get("context"),
            sampled.get("location"),
        )


def _needs(said: Payload) -> Needs:
    direct = "dcChargingParameters" in said and "acChargingParameters" not in said
    phases = _PHASES.get(said.get("requestedEnergyTransfer", ""), None if direct else 3)
    given = said.get("acChargingParameters" if phases else "dcChargingParameters", {})
    car = {name: n for name, n in given.items() if isinstance(n, int) and 0 <= n <= 10**8}
    energy_wh: float | None = car.get("energyAmount")
    if energy_wh is None and "evEnergyCapacity" in car and "stateOfCharge" in car:
        missing_percent = min(100, car.get("fullSoC", 100)) - car["stateOfCharge"]
        energy_wh = car["evEnergyCapacity"] * max(0, missing_percent) / 100
    most_power_w = car.get("evMaxPower", car.get("evMaxCurrent", 0) * car.get("evMaxVoltage", 0))
    departure = parse_stamp(said.get("departureTime"))
    return Needs(
        None if energy_wh is None else energy_wh / 1000,
        departure and departure.replace(tzinfo=departure.tzinfo or UTC),
        phases,
        car.get("evMaxCurrent"),
        most_power_w / 1000,
    )
