"""Gets profiles into one charger, and learns its ways by asking and trying."""

import asyncio
import logging
import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

from valleyfill_client.ocpp import schedule
from valleyfill_client.ocpp.commands import Commands, is_hopeless, is_silence
from valleyfill_client.ocpp.form import MOST_PERIODS, Form
from valleyfill_client.ocpp.limit import Limit
from valleyfill_client.ocpp.link import CallFailedError
from valleyfill_client.ocpp.schedule import Schedule
from valleyfill_client.ocpp.settings import ChargerSettings
from valleyfill_client.ocpp.supply import Supply
from valleyfill_client.ocpp.transaction import Transaction

log = logging.getLogger(__name__)

RETRY_S, LAST_RETRY_S = 1.0, 5.0
"""A profile may overtake the charger's own start of the transaction, so it gets more chances."""
MOST_CONNECTORS = 64
_UNUSUAL_LEVELS = (7, 3, 2, 1)
"""For the default profile, where the highest is unknown. Installers mostly use 0."""


class Profiles:
    """It outlives connections, so that what has worked is remembered."""

    def __init__(
        self, charger_id: str, settings: ChargerSettings, clock: Callable[[], float]
    ) -> None:
        self._id, self.settings, self._clock = charger_id, settings, clock
        self.form = Form(
            settings.rate_unit or "A",
            stack_level=settings.stack_level or 0,
            relative=settings.profile_kind == "Relative",
        )
        self.supply = settings.supply
        """What the charger offers a car, as far as is known."""
        self.connectors: set[int] = set()
        self.limits: dict[int, Limit] = {}
        """The installer's, by connector."""
        self.default_kw: float | None = None
        """What our default profile allows, while the charger has it."""
        self._said: dict[str, str] = {}
        self._warned: set[str] = set()

    @property
    def idle_kw(self) -> float:
        """What a car may draw before it has a profile of its own."""
        if self.default_kw is not None:
            return self.default_kw
        now_s, supply = self._clock(), self.supply
        limits = self.limits.values() or [Limit()]
        return min(supply.power_kw, max(schedule.peak(x.kw(supply, now_s), now_s) for x in limits))

    def warn(self, kind: str, message: str, *values: object) -> bool:
        """Once for each kind of trouble. Tells whether this was the first time."""
        if is_new := kind not in self._warned:
            self._warned.add(kind)
            log.warning(message, *values)
        return is_new

    async def ask_abilities(self, commands: Commands) -> None:
        if self._said:
            return
        self._said = await commands.abilities()
        words = set(re.findall(r"[a-z]+", self._said.get("units", "").lower()))
        if words & {"w", "power"} and not words & {"a", "current"}:
            self.form = replace(self.form, unit=self.settings.rate_unit or "W")
        most_periods = min(self.form.most_periods, self._number("periods") or MOST_PERIODS)
        self.form = replace(self.form, most_periods=most_periods)
        self.connectors |= set(range(1, 1 + min(self._number("connectors") or 0, MOST_CONNECTORS)))

    async def installed_limit(self, commands: Commands, connector: int) -> Limit:
        """Our default profile hides the installer's, so then an earlier answer must do."""
        if self.default_kw is None:
            await self.survey(commands, [connector])
        now_s = self._clock()
        known = self.limits.values() or [Limit()]
        return self.limits.get(connector, min(known, key=lambda x: x.least_kw(self.supply, now_s)))

    async def survey(self, commands: Commands, connectors: Collection[int]) -> None:
        """Ask what others' profiles allow. A limit may be our own, so it is asked without ours."""
        for connector in connectors if self.settings.ask_limit else ():
            limit = await commands.limit(connector, self._clock())
            if limit and limit.binds(self.supply, self._clock()):
                had_own = await commands.clear_profile(connector)
                if await commands.clear_profile(0):
                    had_own, self.default_kw = True, None
                if had_own:
                    limit = await commands.limit(connector, self._clock()) or limit
            if not limit:
                return
            if limit.unit == "W" and not (self.limits or self._said.get("units")):
                self.form = replace(self.form, unit=self.settings.rate_unit or "W")
            self.limits[connector] = limit

    async def install_default(self, commands: Commands, is_last_try: bool) -> bool:
        """Tells whether there is no more to try."""
        now_s, supply = int(self._clock()), self.supply
        allowed_kw = [limit.least_kw(supply, now_s) for limit in self.limits.values()]
        safe_kw = round(self.settings.safe_current_a * supply.kw_per_a, 3)
        if not (power_kw := supply.usable_kw(min([safe_kw, *allowed_kw]), whole_amperes=True)):
            return True  # Ours would lift the installer's stop.
        for limit in self.limits.values():
            supply = limit.on(supply)
        wanted = ((now_s, power_kw / self.supply.kw_per_a * supply.kw_per_a),)
        cause = "it has only stack level 0, which may be an installer's"
        if levels := self._default_levels():
            first = replace(self.form, stack_level=levels[0])
            try:
                forms = [first, *first.others(levels, 1)]
                form = await self._try(commands, None, forms, wanted, supply, now_s)
            except CallFailedError as error:
                cause = f"it answers {error}"
            else:
                self.form = replace(form, stack_level=self.form.stack_level)
                self.default_kw = power_kw
                return True
        if is_last_try:
            message = (
                "charger %r has no safe default current, as %s. A car that plugs in counts at "
                "full power until it has a profile; if a stack level is free, set "
                "default_stack_level"
            )
            self.warn("default", message, self._id, cause)
        return False

    async def send(
        self, commands: Commands, transaction: Transaction, wanted: Schedule, began_s: float
    ) -> tuple[Schedule, float]:
        """Gives what the charger holds of it, and until when. Else raises `CallFailedError`."""
        usual = self.form
        for pause_s, forms in self._attempts(len(wanted)):
            await asyncio.sleep(pause_s)
            try:
                self.form = await self._try(
                    commands, transaction, forms, wanted, transaction.supply, began_s
                )
            except CallFailedError as error:
                failure = error
                if is_hopeless(error) or (pause_s and is_silence(error)):
                    break
            else:
                if self.form != usual:
                    log.info("charger %r takes profiles as %s", self._id, self.form)
                return self.form.fit(wanted)
        raise failure

    def take_for_three_phases(self, supply: Supply) -> Supply | None:
        """The charger gives three times its limit. Gives a supply that mends that, if any does."""
        if supply.unit(self.form.unit) == "W" and supply.phases and not self.form.watts_per_phase:
            self.form = replace(self.form, watts_per_phase=True)
        elif supply.phases in (3, None):
            return None
        self.supply = self.supply.on_three_phases()
        return supply.on_three_phases()

    def _attempts(self, periods: int) -> Iterator[tuple[float, Iterable[Form]]]:
        usual, highest = self.form, self._number("stack_level")
        levels = [1] if highest is None else [min(1, highest), highest]
        others = usual.others([] if self.settings.stack_level is not None else levels, periods)
        yield 0, [usual]
        yield RETRY_S, [usual, *others]
        yield LAST_RETRY_S, [usual]

    async def _try(
        self,
        commands: Commands,
        transaction: Transaction | None,
        forms: Iterable[Form],
        wanted: Schedule,
        supply: Supply,
        began_s: float,
    ) -> Form:
        """The first of the forms that the charger accepts."""
        tried, failures = [], []
        for form in forms:
            written = form.written(wanted, supply, began_s)
            if written in tried or self.settings.rate_unit not in (None, form.unit):
                continue
            tried.append(written)
            try:
                await commands.set_profile(transaction, *written)
                return form
            except CallFailedError as error:
                if is_hopeless(error) or is_silence(error):
                    raise
                failures.append(error)
        raise failures[0]

    def _default_levels(self) -> list[int]:
        """High, to be in force; but not the very highest, which others take for that reason."""
        if self.settings.default_stack_level is not None:
            return [self.settings.default_stack_level]
        if (highest := self._number("stack_level")) is None:
            return list(_UNUSUAL_LEVELS)
        return [highest - 1, highest - 2] if highest > 2 else [highest] if highest else []

    def _number(self, name: str) -> int | None:
        with suppress(KeyError, ValueError):
            if 0 <= (number := float(self._said[name])) < 2**31:
                return math.floor(number)
        return None
