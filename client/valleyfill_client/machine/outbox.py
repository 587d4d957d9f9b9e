"""What a gateway has told the transformer in one session, and what of that is yet unconfirmed.

Each update holds the unconfirmed EVs, the oldest first if they are too many. It is repeated until
it is heard. So no message needs to arrive, nor to arrive once or in order.
"""

import math
from itertools import islice

from valleyfill_protos.limits import EVS_PER_MESSAGE
from valleyfill_protos.messages import Clock, Declaration, Update

FIRST_RESEND_S = 5.0
RESEND_EACH_EV_S = 2e-3
"""A large update takes long to be heard, the more so when every gateway sends one."""
LONGEST_RESEND_S = 60.0


class Outbox:
    def __init__(self) -> None:
        self.told: dict[str, Declaration] = {}
        self.unheard: dict[str, float] = {}
        """For each unconfirmed EV, the first update that carries its present state, if any has."""
        self.sequence = self.heard = 0
        self.sent_s = 0.0
        """When the newest update was first sent."""
        self.resend_s = math.inf
        self._has_news = False
        self._resend_after_s = FIRST_RESEND_S

    def tell(self, declared: Declaration) -> None:
        if declared != self.told.get(declared.ev_id):
            self.told[declared.ev_id] = declared
            self.unheard[declared.ev_id] = math.inf
            self._has_news = True

    def ping(self) -> None:
        """Send an update, even an empty one, unless one is on its way."""
        self._has_news |= self.heard == self.sequence

    def insist(self) -> None:
        """Send an update in any case."""
        self._has_news = True

    def take_update(self, now_s: float, clock: Clock | None = None) -> Update | None:
        if self._has_news:
            self.sequence, self.sent_s = self.sequence + 1, now_s
            self._has_news = False
            self._resend_after_s = FIRST_RESEND_S + RESEND_EACH_EV_S * len(self._sending())
        elif now_s >= self.resend_s:
            self._resend_after_s = min(2 * self._resend_after_s, LONGEST_RESEND_S)
        else:
            return None
        self.resend_s = now_s + self._resend_after_s
        ev_ids, unheard = self._sending(), self.unheard
        unheard.update((ev_id, min(unheard[ev_id], self.sequence)) for ev_id in ev_ids)
        return Update(self.sequence, tuple(self.told[ev_id] for ev_id in ev_ids), clock)

    def confirm(self, heard: int) -> list[str]:
        """Note what the transformer has heard. Gives the EVs that it now knows to have left."""
        self.heard = min(heard, self.sequence)
        if self.heard == self.sequence:
            self.resend_s = math.inf
        gone = []
        for ev_id in [ev_id for ev_id, first in self.unheard.items() if first <= self.heard]:
            del self.unheard[ev_id]
            if self.told[ev_id].left:
                gone.append(self.told.pop(ev_id).ev_id)
        self._has_news |= self.heard == self.sequence and bool(self.unheard)
        return gone

    def _sending(self) -> list[str]:
        return list(islice(self.unheard, EVS_PER_MESSAGE))
