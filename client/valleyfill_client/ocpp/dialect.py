"""What the versions of OCPP have in common, and what each must supply."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from typing import ClassVar

from valleyfill_client.ocpp.link import Handlers, Link, Payload
from valleyfill_client.ocpp.meter import Reading, Sample

HEARTBEAT_S = 300


class Dialect(ABC):
    """One connection of one charger."""

    STOCK_ANSWERS: ClassVar[Mapping[str, Payload]]
    """For the calls that have no bearing on a plan."""

    def __init__(self, link: Link, clock: Callable[[], float], on_boot: Callable[[], None]) -> None:
        self.link, self._clock, self._booted = link, clock, on_boot

    def handlers(self) -> Handlers:
        return {
            **{action: _always(answer) for action, answer in self.STOCK_ANSWERS.items()},
            "BootNotification": self._on_boot,
            "DataTransfer": _always({"status": "UnknownVendorId"}),
            "Heartbeat": lambda _: {"currentTime": stamp(self._clock())},
            "SignCertificate": _always({"status": "Rejected"}),
            **self._own_handlers(),
        }

    @abstractmethod
    def _own_handlers(self) -> Handlers: ...

    @abstractmethod
    def _sample(self, sampled: Payload) -> Sample: ...

    def _readings(self, call: Payload) -> list[Reading]:
        return [
            Reading.of(
                parse_stamp(entry["timestamp"]).timestamp(),
                list(map(self._sample, entry["sampledValue"])),
            )
            for entry in call.get("meterValue", [])
        ]

    def _on_boot(self, _: Payload) -> Payload:
        self._booted()
        return {"status": "Accepted", "currentTime": stamp(self._clock()), "interval": HEARTBEAT_S}


def stamp(time_s: float) -> str:
    return datetime.fromtimestamp(time_s, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def parse_stamp(text: str) -> datetime:
    time = datetime.fromisoformat(text.upper())
    return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)


def _always(answer: Payload) -> Callable[[Payload], Payload]:
    return lambda _: answer
