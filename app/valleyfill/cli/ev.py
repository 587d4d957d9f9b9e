import json
import logging
from datetime import UTC, datetime

import click

from valleyfill.cli import options
from valleyfill.cli.finish import exit_code
from valleyfill.cli.options import POSITIVE, Number, option
from valleyfill.errors import InputError
from valleyfill.inputs import FleetOptions, TimeOptions, request_keywords
from valleyfill.outputs import schedule_row
from valleyfill.processes import process
from valleyfill.processes.gateways import Server, plan_gateway
from valleyfill.processes.logs import printable
from valleyfill_client import Request

log = logging.getLogger(__name__)


@click.command()
@options.server
@option("--id", "ev_id", required=True, help="The EV's name.")
@option("--plug-in", required=True, metavar="TIME", help="When it can begin.")
@option("--deadline", required=True, metavar="TIME", help="When it must be done.")
@option("--energy-kwh", required=True, type=Number(0), help="What it needs.")
@option("--power-kw", required=True, type=POSITIVE, help="What it draws, at most.")
@option("--circuit", metavar="NAME", help="On a network: the circuit that it hangs on.")
@option("--phases", metavar="LINES", help="On a network: such as L2, L1L2L3 or L1-L2.")
@options.throttling
@options.times
@options.as_json
def ev(
    server: Server,
    ev_id: str,
    plug_in: str,
    deadline: str,
    energy_kwh: float,
    power_kw: float,
    circuit: str | None,
    phases: str | None,
    throttling: dict[str, float],
    times: TimeOptions,
    as_json: bool,
) -> int:
    """Be one EV: wait for the transformer, negotiate, and print the committed plan."""
    stay = (
        options.time_of("--plug-in", plug_in, times),
        options.time_of("--deadline", deadline, times),
    )
    flags, keywords = FleetOptions(throttling=throttling), request_keywords(throttling)
    for warning in [] if keywords else flags.unused_throttling():
        log.warning("%s", warning)
    try:
        request = Request(
            ev_id, *stay, energy_kwh, power_kw, circuit=circuit, phases=phases, **keywords
        )
    except ValueError as error:
        raise InputError(str(error)) from None
    (plan,) = process.run(plan_gateway(server, [request]))
    if plan is None:
        past = ", and is over" if request.deadline < datetime.now(UTC) else ""
        raise InputError(
            f"--plug-in to --deadline lies wholly outside the transformer's horizon{past}"
        )
    row = schedule_row(plan, times.zone or stay[0].tzinfo or UTC, throttled=bool(keywords))
    if as_json:
        click.echo(json.dumps(row | ({"cause": plan.cause} if plan.cause else {})))
    else:
        when = f" from {row['start']} to {row['end']}" if plan.start else ""
        short = f", {plan.short_kwh:.2f} kWh short" if plan.short_kwh >= 0.005 else ""
        power = f"{'up to ' if keywords else ''}{plan.power_kw:g} kW"
        charge = f"{plan.energy_kwh:.2f} kWh at {power}{when}{short}"
        cause = f": {printable(plan.cause)}" if plan.cause else ""
        click.echo(f"{printable(ev_id)}: {plan.status}, {charge}{cause}")
        for entry in row.get("profile", ()):
            click.echo(f"  {entry['time']}  {entry['kw']:g} kW")
    return exit_code([plan])
