"""Drive a transformer and its gateways in memory, on a virtual clock, over a perfect network."""

import math
from collections.abc import Iterator, Sequence
from random import Random

from valleyfill_client.machine.machine import GatewayMachine
from valleyfill_client.plan import Plan
from valleyfill_core.request import Request
from valleyfill_server.machine.transformer import Transformer

EVS_PER_GATEWAY = 10_000


class Street:
    """A transformer, and as many gateways as its EVs need."""

    def __init__(self, transformer: Transformer, now_s: float, random: Random) -> None:
        self.transformer, self.now_s, self._random = transformer, now_s, random
        self._gateways: dict[str, GatewayMachine] = {}
        self._homes: dict[str, GatewayMachine] = {}

    def plug_in(self, request: Request) -> None:
        vacant = (g for g in self._gateways.values() if len(g.evs) < EVS_PER_GATEWAY)
        gateway = self._homes[request.ev_id] = next(vacant, None) or self._connect()
        gateway.plug_in(request, self.now_s)

    def plan(self, ev_id: str) -> Plan:
        return self._homes[ev_id].plan(ev_id)

    def plans(self, requests: Sequence[Request]) -> Iterator[Plan]:
        return (self.plan(request.ev_id) for request in requests)

    def unplug(self, ev_id: str) -> Plan:
        """Gives the plan that the EV had."""
        plan = self.plan(ev_id)
        self._homes.pop(ev_id).unplug(ev_id)
        return plan

    def run_until(self, time_s: float = math.inf) -> None:
        """Let time pass, or with no time given, until the transformer has finished."""
        while True:
            while self._exchange():
                pass
            if self.now_s >= time_s or self.transformer.finished:
                return
            dues_s = [gateway.due_s for gateway in self._gateways.values()]
            self.now_s = max(self.now_s, min(time_s, self.transformer.due_s, *dues_s))

    def _connect(self) -> GatewayMachine:
        name = f"gateway {len(self._gateways)}"
        gateway = self._gateways[name] = GatewayMachine(self._random, self.now_s)
        gateway.receive(self.transformer.view(self.transformer.open(name), self.now_s), self.now_s)
        return gateway

    def _exchange(self) -> bool:
        """Carry all messages both ways once. False if there were none."""
        transformer, now_s = self.transformer, self.now_s
        for name, gateway in self._gateways.items():
            gateway.work(now_s)
            gateway.take_changed()
            if reply := gateway.take_reply(now_s):
                transformer.receive(transformer.roster.sessions[name], reply, now_s)
        transformer.advance(now_s)
        transformer.saved()
        stale = transformer.take_stale()
        for session in stale:
            self._gateways[session.name].receive(transformer.view(session, now_s), now_s)
        return bool(stale)
