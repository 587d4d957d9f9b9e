"""Room for the cars that may plug in, unseen, at a charger that is offline."""

from contextlib import suppress
from datetime import UTC, datetime, timedelta

from valleyfill_client import Gateway, GatewayError, Request
from valleyfill_client.ocpp.settings import ChargerSettings

HOURS = 48
"""How long room is kept at a time, so that a bridge that is gone keeps none for ever."""
_SUFFIX = "-idle"


def reserved_place(ev_id: str) -> tuple[str, int] | None:
    """The charger and the connector, if this is the id of such room."""
    charger_id, _, last = ev_id.rpartition("/")
    number = last.removesuffix(_SUFFIX)
    return (charger_id, int(number)) if number != last and number.isdecimal() else None


class Reserve:
    def __init__(self, charger_id: str, settings: ChargerSettings, gateway: Gateway) -> None:
        self._id, self._settings, self._gateway = charger_id, settings, gateway
        self.kept_kw: dict[int, float] = {}

    def keep(self, connector: int, power_kw: float, now_s: float) -> None:
        now = datetime.fromtimestamp(now_s, UTC)
        # It is no error to be closing, nor to have no room or no id that fits.
        with suppress(GatewayError, ValueError):
            request = Request(
                self._ev_id(connector),
                now,
                now + timedelta(hours=HOURS),
                power_kw * HOURS,
                power_kw,
                min_power_kw=power_kw,
                circuit=self._settings.circuit,
                phases=self._settings.lines,
            )
            self._gateway.plug_in(request).charge_now()
            self.kept_kw[connector] = power_kw

    def free(self, connector: int) -> None:
        if self.kept_kw.pop(connector, None) and (
            ev := self._gateway.evs.get(self._ev_id(connector))
        ):
            ev.unplug()

    def _ev_id(self, connector: int) -> str:
        return f"{self._id}/{connector}{_SUFFIX}"
