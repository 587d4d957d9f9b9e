"""A charger without an event loop, whose plan outlasts a power cut.

python examples/charger_blocking.py [HOST:PORT [STATE-FILE]]
"""

import sys
from datetime import datetime, timedelta

from valleyfill_client import Request, blocking


def main(address: str = "127.0.0.1:50051", state_file: str = "gateway.json") -> None:
    now = datetime.now().astimezone()
    request = Request("garage-2", now, now + timedelta(hours=12), energy_kwh=22, power_kw=11)
    with blocking.connect(address, state_file=state_file) as gateway:
        ev = gateway.evs.get("garage-2") or gateway.plug_in(request)
        plan = ev.plan()
        print(f"{plan.status}: start at {plan.start}")


main(*sys.argv[1:])
