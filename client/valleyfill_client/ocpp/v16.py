"""OCPP 1.6J."""

import math
import secrets
from collections.abc import Callable, Mapping
from typing import ClassVar

from valleyfill_client.ocpp.charger import Charger
from valleyfill_client.ocpp.dialect import Dialect, parse_stamp
from valleyfill_client.ocpp.link import Handlers, Link, Payload
from valleyfill_client.ocpp.meter import REGISTER, Sample

_AUTHORIZED = {"idTagInfo": {"status": "Accepted"}}


class V16(Dialect):
    STOCK_ANSWERS: ClassVar[Mapping[str, Payload]] = {
        "Authorize": _AUTHORIZED,
        "DiagnosticsStatusNotification": {},
        "FirmwareStatusNotification": {},
        "LogStatusNotification": {},
        "SecurityEventNotification": {},
        "SignedFirmwareStatusNotification": {},
        "StatusNotification": {},
    }

    def __init__(self, link: Link, charger: Charger, clock: Callable[[], float]) -> None:
        super().__init__(link, clock, charger.resend_profiles)
        self._charger = charger

    def _own_handlers(self) -> Handlers:
        return {
            "StartTransaction": self._on_start,
            "MeterValues": self._on_meter_values,
            "StopTransaction": self._on_stop,
        }

    def _on_start(self, call: Payload) -> Payload:
        connector, began = call["connectorId"], parse_stamp(call["timestamp"])
        register_kwh = call["meterStart"] / 1000
        # A charger that missed the answer asks again, and must get the same id.
        known = self._charger.transaction_at(connector)
        if known and (known.began_s, known.first_register_kwh) == (began.timestamp(), register_kwh):
            transaction_id = known.id
            self._charger.resend_profiles()
        else:
            transaction_id = 1 + secrets.randbelow(2**31 - 1)  # A counter would repeat on restart.
            self._charger.begin(connector, transaction_id, began, register_kwh)
        return {"transactionId": transaction_id, **_AUTHORIZED}

    def _on_meter_values(self, call: Payload) -> Payload:
        known = self._charger.transaction_at(call["connectorId"])
        if known and call.get("transactionId", known.id) == known.id:
            self._charger.meter(known.connector, self._readings(call))
        return {}

    def _on_stop(self, call: Payload) -> Payload:
        if known := self._charger.transaction_named(call["transactionId"]):
            self._charger.end(known.connector)
        return _AUTHORIZED if "idTag" in call else {}

    def _sample(self, sampled: Payload) -> Sample:
        try:
            value = math.nan if sampled.get("format") == "SignedData" else float(sampled["value"])
        except ValueError:
            value = math.nan
        measurand = sampled.get("measurand", REGISTER)
        return Sample(measurand, sampled.get("phase"), value, sampled.get("unit"))
