"""One EV that stays plugged in until Ctrl-C: python examples/plug_in.py [HOST:PORT]"""

import asyncio
import sys
from contextlib import suppress
from datetime import datetime, timedelta

from valleyfill_client import Request, connect


async def main(address: str = "127.0.0.1:50051") -> None:
    now = datetime.now().astimezone()
    request = Request("my-ev", now, now + timedelta(hours=12), energy_kwh=22, power_kw=11)
    async with connect(address) as gateway:
        ev = gateway.plug_in(request)
        try:
            async for plan in ev.changes():
                when = f": start at {plan.start.astimezone()}" if plan.start else ""
                print(f"{plan.status} by {plan.origin}{when}", flush=True)
        finally:
            ev.unplug()
            print("unplugged")


with suppress(KeyboardInterrupt):
    asyncio.run(main(*sys.argv[1:]))
