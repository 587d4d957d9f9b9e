"""One charger on an event loop: python examples/charger.py [HOST:PORT]"""

import asyncio
import sys
from datetime import datetime, timedelta

from valleyfill_client import Request, connect


async def main(address: str = "127.0.0.1:50051") -> None:
    now = datetime.now().astimezone()
    request = Request("garage-1", now, now + timedelta(hours=12), energy_kwh=22, power_kw=11)
    async with connect(address) as gateway:
        ev = gateway.plug_in(request)
        plan = await ev.plan()
        print(f"{plan.status}: start at {plan.start}")

        ev.charge_now()  # The driver presses the button.
        async for plan in ev.changes():
            print(f"{plan.origin}: start at {plan.start}")
            ev.unplug()  # That ends the loop.


asyncio.run(main(*sys.argv[1:]))
