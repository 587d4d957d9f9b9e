"""From what a charger tells to the transactions that it has. It answers nothing, and makes no id.

News may be lost, late, repeated or about a transaction that began elsewhere, so each message is
taken as evidence of what goes on at a connector.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import datetime
from enum import Enum, auto

from valleyfill_client import Request
from valleyfill_client.machine.ev import IDLE_KW
from valleyfill_client.ocpp.charger import Charger, check_connector
from valleyfill_client.ocpp.meter import Entry, Meter, Reading
from valleyfill_client.ocpp.quirks.advice import Advice
from valleyfill_client.ocpp.quirks.clock import STEADY_S, ChargerClock
from valleyfill_client.ocpp.quirks.register import ROUNDING_KWH, Register
from valleyfill_client.ocpp.starter import Starter
from valleyfill_client.ocpp.store import Store
from valleyfill_client.ocpp.transaction import Transaction, TransactionId, is_placeholder

QUEUED_S = 120
"""Older news was queued during an outage."""
LATE_NEWS_S = 12 * 3600
"""A transaction said to be older than this more likely comes from a wrong clock."""
CATCH_UP_S = 5.0
"""How long a car that may be in mid-charge is left alone, for its readings to come."""
AFTERMATH_S = 60
"""For this long after a stop, news of a connector may still be about that transaction."""
LAST_LAP_H = 0.25
"""A car that has had its energy and still draws is counted for this much longer."""


class State(Enum):
    VACANT = auto()
    WAITING = auto()
    """A car is there, and no transaction."""
    FINISHED = auto()
    OCCUPIED = auto()
    """A car is there, with or without a transaction."""
    BUSY = auto()


@dataclass(slots=True)
class _Connector:
    state: State | None = None
    register: Register | None = None
    """Of the transaction that runs, or else of the last."""
    catching_up: Meter | None = None
    """Until it is known what the car drew before the bridge heard of it."""
    rebooted: bool = False
    """Since the last sign that its transaction runs."""
    stopped_s: float | None = None
    """When the last transaction of the car that is there stopped."""
    cut_short: tuple[Transaction, Request] | None = None
    """That transaction, if the bridge's own limit of 0 may have ended it."""
    plugs: set[int] = field(default_factory=set)
    """Those that have a car, where it has several."""


class Tracker:
    """Like its charger, it outlives connections."""

    def __init__(self, charger: Charger, store: Store, clock: Callable[[], float]) -> None:
        self.charger, self._store, self._clock = charger, store, clock
        self.advice = Advice(charger.id)
        self._its_clock = ChargerClock(clock, self.advice)
        self._starter = Starter(charger, clock, self.advice)
        self._connectors: dict[int, _Connector] = {}
        self._ended: deque[object] = deque(maxlen=64)
        for transaction in charger.transactions:
            self._at(transaction.connector).register = Register(transaction, self.advice)
            if transaction.parked:
                self._starter.start_on_time(transaction.connector, transaction.card)

    def halt(self) -> None:
        self._starter.halt()

    def repeated(
        self, connector: int, stamp: datetime | None, register_kwh: float | None
    ) -> Transaction | None:
        """The transaction that a start like this has already begun."""
        known = self._running(connector)
        if known and stamp and known.began_s == self._its_clock.seconds(stamp):
            return known if register_kwh in (None, known.first_register_kwh) else None
        return None

    def booted(self) -> None:
        for at in self._connectors.values():
            at.rebooted = True
        self.charger.resend_profiles()

    def status(self, connector: int, state: State, stamp: datetime | None, plug: int = 1) -> None:
        at, known = self._at(connector), self.charger.transaction_at(connector)
        self._its_clock.hear(stamp)
        if known and not at.rebooted and self._precedes(stamp, known):
            return
        check_connector(plug := plug or 1)
        (at.plugs.discard if state is State.VACANT else at.plugs.add)(plug)
        if state is State.VACANT and at.plugs:
            return
        at.state = state
        if state is State.VACANT:
            at.stopped_s = at.cut_short = None
            self._withdraw(connector)
        elif known and not known.parked:
            if at.rebooted and state is State.WAITING:
                self._park(known)
            elif at.rebooted and state is State.FINISHED:
                self._withdraw(connector)
        elif state in (State.WAITING, State.OCCUPIED):
            self._await_start(connector)
        elif not known:
            self._starter.call_off(connector)

    def started(
        self,
        connector: int,
        transaction_id: TransactionId,
        stamp: datetime | None,
        register_kwh: float | None,
        card: str | None,
    ) -> None:
        at, known = self._at(connector), self._running(connector)
        if known and known.id == transaction_id:
            self.charger.resend_profiles()  # It missed the answer, and so could take no profile.
            return
        if transaction_id in self._ended:  # A backend may use an id again.
            self._ended.remove(transaction_id)
        if known and is_placeholder(known.id) and self.repeated(connector, stamp, register_kwh):
            self._meant(connector, transaction_id)  # A backend has given the id at last.
            return
        self._its_clock.hear(stamp, live=at.state is State.WAITING)
        now_s, began_s = self._clock(), self._its_clock.ours(stamp)
        plug_in_s = began_s if now_s - began_s < LATE_NEWS_S else now_s
        transaction = self._begin(connector, transaction_id, stamp, register_kwh, card, plug_in_s)
        if now_s - began_s > QUEUED_S:
            self._catch_up(transaction)

    def turned_away(self, connector: int) -> None:
        """A backend has refused the card. If the car charges all the same, its readings tell."""
        self._at(connector).stopped_s = self._clock()
        self._withdraw(connector)

    def metered(
        self, connector: int | None, transaction_id: TransactionId, entries: list[Entry]
    ) -> None:
        entries = sorted(entries, key=lambda entry: self._its_clock.seconds(entry.stamp))
        if not entries or transaction_id in self._ended:
            return
        self._its_clock.hear(entries[-1].stamp)
        known = self._meant(connector, transaction_id)
        supply = known.supply if known else self.charger.settings.supply
        readings = [
            Reading.of(self._its_clock.ours(stamp), samples, supply, self._its_clock.seconds(stamp))
            for stamp, samples in entries
        ]
        readings = [each for each in readings if (each.power_kw, each.register_kwh) != (None, None)]
        if readings and (known := known or self._adopt(connector, transaction_id, readings[-1])):
            self._meter(known, readings)

    def stopped(
        self,
        transaction_id: TransactionId,
        stamp: datetime | None,
        register_kwh: float | None,
        *,
        on_purpose: bool,
    ) -> None:
        """`on_purpose` is for a stop that the charger puts down to the driver or an operator."""
        mark = (stamp, register_kwh) if is_placeholder(transaction_id) else transaction_id
        if mark in self._ended:
            return
        if mark != (None, None):
            self._ended.append(mark)
        self._its_clock.hear(stamp)
        known = self.named(transaction_id) or self._guess(transaction_id, stamp, register_kwh)
        if known is None:
            return
        if not is_placeholder(known.id):
            self._ended.append(known.id)
        connector, at = known.connector, self._at(known.connector)
        at.stopped_s = self._clock()
        if on_purpose or not self.charger.holds(connector):
            self._withdraw(connector)
            return
        self._park(known)
        if at.state is not State.WAITING:
            self._starter.give_up_soon(connector)

    def named(self, transaction_id: TransactionId) -> Transaction | None:
        if is_placeholder(transaction_id):
            return None
        running = (each for each in self.charger.transactions if not each.parked)
        return next((each for each in running if each.id == transaction_id), None)

    def is_new(self, transaction_id: TransactionId) -> bool:
        return not (transaction_id in self._ended or self.named(transaction_id))

    def likely_connector(self) -> int | None:
        """Where a transaction runs that does not say: at the one with a car, or the only one."""
        free = {n: at for n, at in self._connectors.items() if not self._running(n)}
        taken = [n for n, at in free.items() if at.state not in (None, State.VACANT)]
        likely = taken or list(free if self._connectors else [1])
        if len(likely) == 1:
            return likely[0]
        self.advice.give(
            "connector",
            "does not say at which connector a car charges, so that car is not counted. "
            "Plug it in anew",
        )
        return None

    def _at(self, connector: int) -> _Connector:
        check_connector(connector)
        self.charger.steering.profiles.connectors.add(connector)
        return self._connectors.setdefault(connector, _Connector())

    def _running(self, connector: int) -> Transaction | None:
        known = self.charger.transaction_at(connector)
        return None if known is None or known.parked else known

    def _precedes(self, stamp: datetime | None, known: Transaction) -> bool:
        return self._its_clock.seconds(stamp) < known.began_s - STEADY_S if stamp else False

    def _is_fresh(self, reading: Reading) -> bool:
        return reading.time_s > self._clock() - QUEUED_S

    def _just_stopped(self, at: _Connector) -> bool:
        return at.stopped_s is not None and self._clock() < at.stopped_s + AFTERMATH_S

    def _begin(
        self,
        connector: int,
        transaction_id: TransactionId,
        stamp: datetime | None,
        register_kwh: float | None,
        card: str | None,
        plug_in_s: float,
    ) -> Transaction:
        at, before = self._at(connector), self.charger.transaction_at(connector)
        self._starter.call_off(connector)
        began_s = self._its_clock.seconds(stamp)
        transaction = self.charger.draft(connector, transaction_id, began_s, register_kwh, card)
        if before and before.parked and (ev := self.charger.ev_at(connector)):
            transaction.supply, request = before.supply, ev.request
            transaction.register_shift_kwh = at.register.drawn_kwh if at.register else 0.0
        else:
            if before and not is_placeholder(before.id):
                self._ended.append(before.id)
            self._withdraw(connector)
            request = self.charger.request(transaction, plug_in_s)
        self.charger.begin(transaction, request)
        register = Register(transaction, self.advice)
        self._connectors[connector] = _Connector(State.BUSY, register, plugs=at.plugs)
        return transaction

    def _withdraw(self, connector: int) -> None:
        self._starter.call_off(connector)
        if self.charger.transaction_at(connector):
            self.charger.end(connector)

    def _park(self, known: Transaction) -> None:
        """The transaction is over, and the car still waits for its plan."""
        if ev := self.charger.ev_at(known.connector):
            self._at(known.connector).cut_short = known, ev.request
        known.parked = True
        self._store.put(known)
        self.charger.let_be(known.connector)
        self._starter.start_on_time(known.connector, known.card)

    def _await_start(self, connector: int) -> None:
        at = self._at(connector)
        if parked := self.charger.transaction_at(connector):
            self._park(parked)
        elif at.cut_short and self._just_stopped(at):
            self.charger.begin(*at.cut_short)
            self._park(at.cut_short[0])
        elif at.stopped_s is None:  # Else somebody meant this car to stop.
            self._starter.start_soon(connector)

    def _meant(self, connector: int | None, transaction_id: TransactionId) -> Transaction | None:
        if known := self.named(transaction_id):
            return known
        known = self._running(connector) if connector else None
        if known is None or is_placeholder(transaction_id):
            return known
        if is_placeholder(known.id):
            known.id = transaction_id
            self._store.put(known)
            self.charger.resend_profiles()
            return known
        return None

    def _guess(
        self, transaction_id: TransactionId, stamp: datetime | None, register_kwh: float | None
    ) -> Transaction | None:
        """The one that a stop is for, if either side lacks the id. Registers tell them apart."""
        likely = [
            each
            for each in self.charger.transactions
            if (is_placeholder(transaction_id) or is_placeholder(each.id))
            and not (each.parked or self._precedes(stamp, each))
        ]
        if len(likely) < 2:
            return next(iter(likely), None)

        def distance_kwh(each: Transaction) -> float:
            register = self._at(each.connector).register
            if register_kwh is None or register is None or register.said_kwh is None:
                return float("inf")
            rise_kwh = register_kwh - register.said_kwh
            return abs(rise_kwh) if rise_kwh > -ROUNDING_KWH else float("inf")

        best, second, *_ = sorted(likely, key=distance_kwh)
        if distance_kwh(best) < distance_kwh(second):
            return best
        self.advice.give(
            "stop",
            "stopped a transaction without saying which. Its car is counted until its connector "
            "is Available; unplug it",
        )
        return None

    def _adopt(
        self, connector: int | None, transaction_id: TransactionId, reading: Reading
    ) -> Transaction | None:
        """Take on a transaction that began elsewhere, unless its car is known to draw nothing."""
        idle = reading.power_kw is not None and reading.power_kw <= IDLE_KW
        if idle or not self._is_fresh(reading):
            return None
        if not (connector := connector or self.likely_connector()):
            return None
        at = self._at(connector)
        if is_placeholder(transaction_id):  # Meters also report between transactions.
            said_busy = at.state is State.BUSY and at.stopped_s is None
            if self._just_stopped(at) or not (reading.power_kw or said_busy):
                return None
        transaction = self._begin(connector, transaction_id, None, None, None, self._clock())
        self._catch_up(transaction)
        return transaction

    def _catch_up(self, known: Transaction) -> None:
        self._at(known.connector).catching_up = Meter()
        self.charger.let_be(known.connector)
        asyncio.get_running_loop().call_later(CATCH_UP_S, self.charger.steer, known)

    def _meter(self, known: Transaction, readings: list[Reading]) -> None:
        at = self._at(known.connector)
        assert at.register
        mended = []
        for reading in readings:
            reading = at.register.mend(reading)
            if at.catching_up is None:
                mended.append(reading)
                continue
            power_kw = at.catching_up.power_kw(reading, known.first_register_kwh)
            if power_kw is not None and self._is_fresh(reading):
                self._join_in(known, power_kw, at.catching_up.energy_kwh)
                at.catching_up = None
        self._store.put(known)
        self.charger.meter(known.connector, mended)

    def _join_in(self, known: Transaction, power_kw: float, drawn_kwh: float) -> None:
        """Plan only what is left, and let a charge that is under way go on."""
        drawing = power_kw > IDLE_KW
        if known.first_register_kwh is not None:
            known.register_shift_kwh -= drawn_kwh
        if ev := self.charger.ev_at(known.connector):
            left_kwh = max(ev.request.energy_kwh - drawn_kwh, drawing * power_kw * LAST_LAP_H)
            request = replace(ev.request, energy_kwh=left_kwh)
            if drawing and request.min_power_kw is None:
                ev.update(replace(request, power_kw=max(request.power_kw, power_kw)))
                ev.charge_now()
            else:
                ev.update(request)
        self.charger.steer(known)
