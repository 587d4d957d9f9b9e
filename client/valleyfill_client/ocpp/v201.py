"""OCPP 2.0.1. What the bridge calls a connector is an EVSE here."""

from collections.abc import Callable, Mapping
from typing import ClassVar

from valleyfill_client.ocpp.charger import Charger
from valleyfill_client.ocpp.dialect import Dialect, parse_stamp
from valleyfill_client.ocpp.link import Handlers, Link, Payload
from valleyfill_client.ocpp.meter import REGISTER, Sample
from valleyfill_client.ocpp.needs import Needs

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
        "NotifyChargingLimit": {},
        "NotifyCustomerInformation": {},
        "NotifyDisplayMessages": {},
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

    _started_nowhere: str | None = None
    """A transaction that began with a card, before the driver chose an EVSE."""

    def __init__(self, link: Link, charger: Charger, clock: Callable[[], float]) -> None:
        super().__init__(link, clock, charger.resend_profiles)
        self._charger = charger

    def _own_handlers(self) -> Handlers:
        return {
            "TransactionEvent": self._on_event,
            "MeterValues": self._on_meter_values,
            "NotifyEVChargingNeeds": self._on_needs,
        }

    def _on_event(self, call: Payload) -> Payload:
        charger, transaction_id = self._charger, call["transactionInfo"]["transactionId"]
        known = charger.transaction_named(transaction_id)
        if call["eventType"] == "Ended":
            if known:
                charger.end(known.connector)
        elif known:
            charger.meter(known.connector, self._readings(call))
        elif self._opens(call, transaction_id):
            if "evse" in call:
                registers = (reading.register_kwh for reading in self._readings(call))
                register_kwh = next((kwh for kwh in registers if kwh is not None), None)
                began = parse_stamp(call["timestamp"])
                charger.begin(call["evse"]["id"], transaction_id, began, register_kwh)
            else:
                self._started_nowhere = transaction_id
        return _AUTHORIZED if "idToken" in call else {}

    def _opens(self, call: Payload, transaction_id: str) -> bool:
        return (
            call["eventType"] == "Started"
            or call["triggerReason"] == "CablePluggedIn"
            or transaction_id == self._started_nowhere
        )

    def _on_meter_values(self, call: Payload) -> Payload:
        if self._charger.transaction_at(call["evseId"]):
            self._charger.meter(call["evseId"], self._readings(call))
        return {}

    def _on_needs(self, call: Payload) -> Payload:
        self._charger.need(call["evseId"], _needs(call["chargingNeeds"]))
        return {"status": "Accepted"}

    def _sample(self, sampled: Payload) -> Sample:
        unit = sampled.get("unitOfMeasure", {})
        value = sampled["value"] * 10.0 ** unit.get("multiplier", 0)
        measurand = sampled.get("measurand", REGISTER)
        return Sample(measurand, sampled.get("phase"), value, unit.get("unit"))


def _needs(said: Payload) -> Needs:
    phases = _PHASES[said["requestedEnergyTransfer"]]
    car = said.get("acChargingParameters" if phases else "dcChargingParameters", {})
    if any(isinstance(value, int) and not 0 <= value <= 10**8 for value in car.values()):
        raise ValueError("a charging parameter is out of range")
    energy_wh = car.get("energyAmount")
    if energy_wh is None and "evEnergyCapacity" in car and "stateOfCharge" in car:
        missing_percent = min(100, car.get("fullSoC", 100)) - car["stateOfCharge"]
        energy_wh = car["evEnergyCapacity"] * max(0, missing_percent) / 100
    most_power_w = car.get("evMaxPower", car.get("evMaxCurrent", 0) * car.get("evMaxVoltage", 0))
    return Needs(
        None if energy_wh is None else energy_wh / 1000,
        parse_stamp(said["departureTime"]) if "departureTime" in said else None,
        phases,
        car.get("evMaxCurrent"),
        most_power_w / 1000,
    )
