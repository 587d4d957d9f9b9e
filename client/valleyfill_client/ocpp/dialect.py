"""What the versions of OCPP have in common in the calls that a charger makes.

What a call is answered and what it tells are kept apart: whoever answers, `hear` learns the same.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from datetime import datetime
from typing import ClassVar

from valleyfill_client.ocpp.link import Handlers, Link, Payload
from valleyfill_client.ocpp.meter import Entry, Sample
from valleyfill_client.ocpp.stamps import stamp
from valleyfill_client.ocpp.tracker import Tracker

HEARTBEAT_S = 300


class Dialect(ABC):
    """One connection of one charger. Any field of a payload may be missing."""

    STOCK_ANSWERS: ClassVar[Mapping[str, Payload]]
    """For the calls whose answer is always the same."""

    def __init__(self, link: Link, tracker: Tracker, clock: Callable[[], float]) -> None:
        self.link, self._tracker, self._clock = link, tracker, clock

    def answers(self) -> Handlers:
        """What the bridge says as the central system. These change nothing."""
        return {
            **{action: _always(answer) for action, answer in self.STOCK_ANSWERS.items()},
            "BootNotification": self._answer_boot,
            "DataTransfer": _always({"status": "UnknownVendorId"}),
            "Heartbeat": lambda _: {"currentTime": stamp(self._clock())},
            "SignCertificate": _always({"status": "Rejected"}),
            **self._own_answers(),
        }

    def hear(self, action: str, call: Payload, answer: Payload) -> None:
        """Take in a call, and the answer that it got."""
        try:
            if action == "BootNotification":
                self._tracker.booted()
            else:
                self._hear(action, call, answer)
        except (ValueError, OverflowError) as error:
            self._tracker.advice.give(
                action, f"sent a {action} that is of no use ({error!s:.100}); check its settings"
            )

    @abstractmethod
    def _own_answers(self) -> Handlers: ...

    @abstractmethod
    def _hear(self, action: str, call: Payload, answer: Payload) -> None: ...

    @abstractmethod
    def _sample(self, sampled: Payload) -> Sample: ...

    def _entries(self, call: Payload) -> list[Entry]:
        return [
            Entry(
                parse_stamp(entry.get("timestamp")),
                list(map(self._sample, entry.get("sampledValue", []))),
            )
            for entry in call.get("meterValue", [])
        ]

    def _answer_boot(self, _: Payload) -> Payload:
        return {"status": "Accepted", "currentTime": stamp(self._clock()), "interval": HEARTBEAT_S}


def parse_stamp(text: str | None) -> datetime | None:
    """With no zone if it has none, and None if it is no time."""
    try:
        return datetime.fromisoformat((text or "").strip().upper())
    except ValueError:
        return None


def is_refusal(card_info: Payload) -> bool:
    return bool(card_info.get("status", "Accepted") != "Accepted")


def _always(answer: Payload) -> Callable[[Payload], Payload]:
    return lambda _: answer
