"""Without a transformer, the gateway changes several plans at once. The lowerings go first."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager

from valleyfill_client import Gateway


class Lowerings:
    def __init__(self, gateway: Gateway) -> None:
        self._gateway, self._under_way = gateway, 0
        self._done = asyncio.Event()

    @contextmanager
    def under_way(self) -> Iterator[None]:
        self._under_way += 1
        self._done.clear()
        try:
            yield
        finally:
            self._under_way -= 1
            if not self._under_way:
                self._done.set()

    async def delay_raise(self) -> bool:
        """Tells whether it had to wait, so that the plan may have changed."""
        if self._gateway.connected:  # A transformer gives room only once it has been given up.
            return False
        await asyncio.sleep(0.05)  # For the other stays to see their plans.
        if waits := self._under_way > 0:
            await self._done.wait()
        return waits
