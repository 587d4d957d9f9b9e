"""What the bridge can't mend, and the operator can."""

import logging

log = logging.getLogger(__name__)


class Advice:
    """A charger repeats its faults all day, so each kind is warned of once."""

    def __init__(self, charger_id: str) -> None:
        self._charger_id = charger_id
        self._given: set[str] = set()

    def give(self, kind: str, text: str) -> None:
        if kind not in self._given:
            self._given.add(kind)
            log.warning("charger %r %s", self._charger_id, text)
