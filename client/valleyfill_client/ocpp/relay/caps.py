"""The backend's profiles for one charger. They never reach it, but cap the bridge's own."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from dataclasses import asdict, replace

from valleyfill_client.errors import StateFileError
from valleyfill_client.ocpp import schedule
from valleyfill_client.ocpp.charger import MAX_CONNECTOR, Charger
from valleyfill_client.ocpp.limit import AHEAD_S, NO_LIMIT, Limit
from valleyfill_client.ocpp.link import Payload
from valleyfill_client.ocpp.quirks.payloads import mend, same, schema_of
from valleyfill_client.ocpp.relay.frames import CALL, Frame
from valleyfill_client.ocpp.relay.journal import Journal, JournalError
from valleyfill_client.ocpp.relay.profile import (
    STATION,
    TRANSACTION,
    Profile,
    prevailing,
    purpose_of,
)
from valleyfill_client.ocpp.schedule import DAY_S
from valleyfill_client.ocpp.transaction import Transaction, is_placeholder

log = logging.getLogger(__name__)

MOST_PROFILES = 100
REMOTE_START_S = 900
"""How long the profile of a remote start waits for its transaction."""
RENEW_S = 3600
_REMOTE_START = {"1.6": "RemoteStartTransaction", "2.0.1": "RequestStartTransaction"}

Forward = Callable[[Frame], Awaitable[Frame | None]]


class Caps:
    def __init__(self, charger: Charger, journal: Journal, clock: Callable[[], float]) -> None:
        self._charger, self._journal, self._clock = charger, journal, clock
        try:
            self._profiles = list(map(Profile.load, journal.profiles.get(charger.id, [])))
        except (KeyError, TypeError) as error:
            raise StateFileError(f"{journal.path} has a damaged profile ({error!r})") from None
        self._capped: set[int] = set()
        self._renewal: asyncio.TimerHandle | None = None
        self._saving: asyncio.Task[bool] | None = None
        charger.on_turnover = self._review
        self._review()

    def halt(self) -> None:
        if self._renewal:
            self._renewal.cancel()

    async def take(self, command: Frame, version: str, forward: Forward) -> Frame | None:
        """Answer a call of the backend that is about profiles, and forward any other."""
        actions = ("SetChargingProfile", "ClearChargingProfile", _REMOTE_START[version])
        if not (action := next((each for each in actions if same(each, command.name)), None)):
            return await forward(command)
        said = mend(command.payload, schema_of(CALL, action, version))
        connector = said.get("connectorId", said.get("evseId", 0))
        try:
            if action == "SetChargingProfile":
                self._set(said.get("csChargingProfiles") or said["chargingProfile"], connector)
            elif action != "ClearChargingProfile":
                return await self._start(command, said, connector, forward)
            elif not self._clear(said):
                return command.result({"status": "Unknown"})
        except (LookupError, ValueError) as error:
            log.warning("rejected the backend's profile for %r: %r", self._charger.id, error)
            return command.result({"status": "Rejected"})
        if await self._save():
            return command.result({"status": "Accepted"})
        return command.failure("the change could not be stored")

    def _set(self, said: Payload, connector: int) -> None:
        profile = Profile.read(said, connector, self._clock())
        if not 0 <= connector <= (0 if profile.purpose == STATION else MAX_CONNECTOR):
            raise ValueError(f"it can't be for connector {connector}")
        if profile.purpose == TRANSACTION:
            running, named = self._charger.transaction_at(connector), said.get("transactionId")
            if not running or not (named in (None, running.id) or is_placeholder(running.id)):
                raise ValueError("its transaction does not run")
            profile.began_s = running.began_s
        self._add(profile)

    async def _start(
        self, command: Frame, said: Payload, connector: int, forward: Forward
    ) -> Frame | None:
        rest = {key: x for key, x in command.payload.items() if not same("chargingProfile", key)}
        if not said.get("chargingProfile"):
            return await forward(command)
        profile = Profile.read(said["chargingProfile"], connector, self._clock())
        card = said.get("idTag") or said.get("idToken", {}).get("idToken")
        reply = await forward(Frame.of(CALL, command.id, command.name, rest))
        if reply is None or reply.is_accepted:  # Without an answer, it may still have started.
            self._add(replace(profile, purpose=TRANSACTION, card=card), is_bounded=False)
            await self._save()
        return reply

    def _add(self, new: Profile, is_bounded: bool = True) -> None:
        kept = [old for old in self._profiles if old.id != new.id and old.place != new.place]
        if is_bounded and len(kept) >= MOST_PROFILES:
            raise ValueError(f"the charger has {MOST_PROFILES} already")
        self._profiles = [*kept, new]
        self._apply()

    def _clear(self, said: Payload) -> bool:
        number = said.get("id", said.get("chargingProfileId"))
        wish = said.get("chargingProfileCriteria", said)
        place = (
            purpose_of(wish.get("chargingProfilePurpose")),
            wish.get("connectorId", wish.get("evseId")),
            wish.get("stackLevel"),
        )

        def is_meant(profile: Profile) -> bool:
            if number is not None:
                return bool(profile.id == number)
            return all(x in (None, own) for x, own in zip(place, profile.place, strict=True))

        before, self._profiles = self._profiles, [p for p in self._profiles if not is_meant(p)]
        self._apply()
        return len(self._profiles) < len(before)

    async def _save(self) -> bool:
        try:
            await self._journal.put_profiles(self._charger.id, list(map(asdict, self._profiles)))
        except JournalError as error:
            log.error("%s; a restart would lose the backend's profiles", error)
            return False
        return True

    def _review(self) -> None:
        before = self._profiles
        self._apply()
        if self._profiles != before:
            self._saving = asyncio.create_task(self._save())

    def _apply(self) -> None:
        now_s = int(self._clock())
        running = sorted(self._charger.transactions, key=lambda each: each.began_s)
        self._profiles = [kept for p in self._profiles if (kept := _current(p, running, now_s))]
        for rank, transaction in enumerate(running):
            if self._profiles or transaction.connector in self._capped:
                for limit in self._limits(transaction, rank, len(running), now_s):
                    self._charger.cap(transaction.connector, f"backend in {limit.unit}", limit)
        self._capped = {each.connector for each in running if self._profiles}
        self.halt()
        if self._capped:
            self._renewal = asyncio.get_running_loop().call_later(RENEW_S, self._review)

    def _limits(self, transaction: Transaction, rank: int, cars: int, now_s: int) -> list[Limit]:
        """One for each unit, since the car's phases may change what an ampere is worth."""
        ev, supply = self._charger.ev_at(transaction.connector), transaction.supply
        plug_in_s = min(ev.request.plug_in.timestamp(), now_s) if ev else now_s
        span = now_s, (now_s // DAY_S + 1) * DAY_S + AHEAD_S, plug_in_s
        own = [
            each
            for each in self._profiles
            if each.purpose != STATION
            and each.connector in (0, transaction.connector)
            and (each.purpose != TRANSACTION or each.began_s is not None)
        ]
        least = {"A": supply.least_kw / supply.kw_per_a, "W": supply.least_kw * 1000}
        station = [each for each in self._profiles if each.purpose == STATION]
        layers = [
            list(prevailing(own, *span)),
            [
                (time_s, unit, _share(limit, least[unit], rank, cars), phases)
                for time_s, unit, limit, phases in prevailing(station, *span)
            ],
        ]
        counts = [n for layer in layers for _, _, limit, n in layer if limit and n in (1, 2, 3)]
        limits = []
        for wanted in ("A", "W"):
            steps = (
                schedule.tidied((t, x if unit == wanted else NO_LIMIT) for t, unit, x, _ in layer)
                for layer in layers
            )
            limits.append(Limit(schedule.lowest(*steps), wanted, min(counts, default=None)))
        return limits


def _current(profile: Profile, running: list[Transaction], now_s: float) -> Profile | None:
    """None if it has lapsed. That of a remote start is tied to its transaction once it runs."""
    if profile.valid_to_s is not None and profile.valid_to_s <= now_s:
        return None
    if profile.purpose != TRANSACTION:
        return profile
    there = [each for each in running if profile.connector in (0, each.connector)]
    if profile.began_s is not None:
        return profile if any(each.began_s == profile.began_s for each in there) else None
    if now_s > profile.received_s + REMOTE_START_S:
        return None
    for each in reversed(there):
        is_its_card = (each.card or "").lower() == (profile.card or "").lower()
        is_new = each.began_s > profile.received_s - 60
        if not each.parked and (profile.connector or (is_new and (is_its_card or not each.card))):
            return replace(profile, connector=each.connector, began_s=each.began_s)
    return profile


def _share(limit: float, least: float, rank: int, cars: int) -> float:
    """A station's limit is for all its cars together. If too low for all, the first get it."""
    if limit >= NO_LIMIT:
        return limit
    served = max(1, min(cars, int(limit / least + 1e-6)))
    return limit / served if rank < served else 0.0
