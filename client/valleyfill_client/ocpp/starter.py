"""Cars that are plugged in with no transaction: none began, or the charger ended it too soon."""

import asyncio
import logging
from collections.abc import Callable, Coroutine
from contextlib import suppress
from datetime import datetime

from valleyfill_client import GatewayError, Plan
from valleyfill_client.ocpp.charger import Charger
from valleyfill_client.ocpp.link import CallFailedError, LinkLostError
from valleyfill_client.ocpp.quirks.advice import Advice
from valleyfill_client.ocpp.settings import MAX_CARD_LENGTH, OWN_CARD

log = logging.getLogger(__name__)

OWN_START_S = 2.0
"""How long a charger gets to start by itself."""
PATIENCE_S = 30.0
"""How long a driver gets to show a card, and a charger to act on a remote start."""
TRIES = 3
STILL_THERE_S = 3.0
"""How long a held car's plan outlasts its transaction, for the charger to say that it is there."""
LOOK_S = 1.0


class Starter:
    """At most one errand for each connector. A transaction or a departure calls it off."""

    def __init__(self, charger: Charger, clock: Callable[[], float], advice: Advice) -> None:
        self._charger, self._clock, self._advice = charger, clock, advice
        self._errands: dict[int, asyncio.Task[None]] = {}

    def start_soon(self, connector: int) -> None:
        self._run(connector, self._start_soon(connector))

    def start_on_time(self, connector: int, card: str | None) -> None:
        self._run(connector, self._start_on_time(connector, card))

    def give_up_soon(self, connector: int) -> None:
        self._run(connector, self._give_up_soon(connector))

    def call_off(self, connector: int) -> None:
        if errand := self._errands.pop(connector, None):
            errand.cancel()

    def halt(self) -> None:
        for connector in list(self._errands):
            self.call_off(connector)

    def _run(self, connector: int, errand: Coroutine[None, None, None]) -> None:
        self.call_off(connector)
        self._errands[connector] = asyncio.create_task(errand)

    async def _give_up_soon(self, connector: int) -> None:
        await asyncio.sleep(STILL_THERE_S)
        self._charger.end(connector)

    async def _start_soon(self, connector: int) -> None:
        card = self._charger.settings.remote_start
        await asyncio.sleep(OWN_START_S if card else PATIENCE_S)
        if card:
            await self._start(connector, card)
        elif self._charger.link:
            self._advice.give(
                "no start",
                f"has a car at connector {connector}, but starts no transaction. Show it a card, "
                "or set remote_start = true for it in --chargers",
            )

    async def _start_on_time(self, connector: int, card: str | None) -> None:
        # In steps, since the plan may move, the link drop and the wall clock be set.
        while not (await self._is_due(connector) and self._charger.link):  # noqa: ASYNC110
            await asyncio.sleep(LOOK_S)
        await self._start(connector, self._charger.settings.remote_start or card or OWN_CARD)
        self._charger.end(connector)

    async def _is_due(self, connector: int) -> bool:
        """A car that has lost its plan charges without one."""
        if (ev := self._charger.ev_at(connector)) is None:
            return True
        with suppress(GatewayError):
            return _lets_draw(await ev.plan(), self._clock())
        return True

    async def _start(self, connector: int, card: str) -> None:
        """Returns only if no transaction has come of it."""
        outcome = "no connection"
        for _ in range(TRIES):
            try:
                outcome = await self._ask(connector, card[:MAX_CARD_LENGTH])
            except (CallFailedError, LinkLostError) as error:
                outcome = str(error) or "no connection"
            await asyncio.sleep(PATIENCE_S if outcome == "Accepted" else PATIENCE_S / 4)
        self._advice.give(
            "remote start",
            f"did not start connector {connector} when asked to ({outcome!r:.60}). Allow remote "
            "starts in its settings, or set remote_start to a card that it knows in --chargers",
        )

    async def _ask(self, connector: int, card: str) -> str:
        if (link := self._charger.link) is None:
            raise LinkLostError
        log.info("charger %r is asked to start connector %d", self._charger.id, connector)
        if link.version == "1.6":
            call = link.call("RemoteStartTransaction", {"connectorId": connector, "idTag": card})
        else:
            token = {"idToken": card, "type": "Central"}
            wish = {"evseId": connector, "remoteStartId": int(self._clock()) % 2**31}
            call = link.call("RequestStartTransaction", wish | {"idToken": token})
        return str((await call)["status"])


def _lets_draw(plan: Plan, now_s: float) -> bool:
    def passed(time: datetime | None) -> bool:
        return time is not None and time.timestamp() <= now_s

    so_far = [kw for time, kw in plan.profile if passed(time)]
    paused = 0 < len(so_far) < len(plan.profile) and not so_far[-1]
    return passed(plan.start) and not paused
