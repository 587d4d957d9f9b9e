"""All that a link lets its holder see and do."""

import time
from collections.abc import Callable
from dataclasses import asdict
from zoneinfo import ZoneInfo

from valleyfill_client.ocpp.bridge import Bridge
from valleyfill_client.ocpp.driver.habits import Habit, Habits
from valleyfill_client.ocpp.driver.links import Connector
from valleyfill_client.ocpp.driver.view import stay_id, view
from valleyfill_client.ocpp.driver.wish import Wish
from valleyfill_client.ocpp.stay import Stay


class Desk:
    def __init__(
        self, bridge: Bridge, habits: Habits, clock: Callable[[], float] = time.time
    ) -> None:
        self._bridge, self._habits, self.clock = bridge, habits, clock
        bridge.usual = habits.usual

    def show(self, connector: Connector) -> dict[str, object]:
        charger, stay = self._bridge.find(connector.charger_id), self._stay(connector)
        habits = {kind: self._habits.get(key) for kind, key in self._keys(connector).items()}
        return {
            "charger": connector.charger_id,
            "connector": connector.number,
            "now_s": (now_s := self.clock()),
            "online": bool(charger and charger.link),
            "stay": stay and view(stay, now_s),
            "habits": {kind: habit and asdict(habit) for kind, habit in habits.items()},
        }

    async def grant(self, connector: Connector, wish: Wish) -> None:
        """Raises `ValueError` with words for the driver, and then changes nothing."""
        stay, keys = self._stay(connector), self._keys(connector)
        if (stay and stay_id(stay)) != wish.stay or (wish.needs_stay and not stay):
            raise ValueError("That charge is over, so nothing was changed.")
        if {wish.remember, wish.forget} - {None, *keys}:
            raise ValueError("This charge was not started with a card.")
        if stay:
            if wish.changes_request:
                stay.change(wish.energy_kwh, wish.departure)
            if wish.hurries is not None:
                stay.hurry(wish.hurries)
            if wish.remember:
                request = stay.request
                departure = f"{request.deadline.astimezone(ZoneInfo(wish.zone)):%H:%M}"
                habit = Habit(request.energy_kwh, departure, wish.zone)
                await self._habits.put(keys[wish.remember], habit)
        if wish.forget:
            await self._habits.put(keys[wish.forget], None)

    def _stay(self, connector: Connector) -> Stay | None:
        charger = self._bridge.find(connector.charger_id)
        return charger.stay_at(connector.number) if charger else None

    def _keys(self, connector: Connector) -> dict[str, str]:
        card = stay.transaction.card if (stay := self._stay(connector)) else None
        return self._habits.keys(str(connector), card, self._bridge.site[connector.charger_id])
