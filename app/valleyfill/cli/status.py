import json
from collections.abc import Iterator
from typing import Any

import click
import grpc
from google.protobuf.json_format import MessageToDict

from valleyfill.cli import options
from valleyfill.errors import RunError
from valleyfill.outputs.circuit_words import rating_name
from valleyfill.outputs.words import amount, at_most, network_statements, percent_at_most
from valleyfill.processes import process
from valleyfill.processes.gateways import Server
from valleyfill.processes.logs import printable
from valleyfill_client.runtime.link import refusal_in
from valleyfill_protos.transport import open_channel
from valleyfill_protos.v1.operator_pb2 import GetStatusRequest, MeterReading, Status
from valleyfill_protos.v1.operator_pb2_grpc import OperatorStub
from valleyfill_server.monitor.census import STATES

TIMEOUT_S = 30.0
_IDS_SHOWN = 5


@click.command()
@options.server
@options.as_json
def status(server: Server, as_json: bool) -> None:
    """Say what a running server is doing."""
    answer = process.run(_ask(server))
    if as_json:
        click.echo(json.dumps(_fields(answer)))
    else:
        for label, text in _statements(answer):
            click.echo(f"{label:<10}{printable(text)}")


async def _ask(server: Server) -> Status:
    tls = options.tls_for(server.address, server.tls, server.insecure)
    async with open_channel(server.address, tls) as channel:
        stub: Any = OperatorStub(channel)
        try:
            answer: Status = await stub.GetStatus(GetStatusRequest(), timeout=TIMEOUT_S)
        except grpc.aio.AioRpcError as error:
            if refusal := await refusal_in(error, server.address, tls):
                raise RunError(f"the transformer at {server.address} refused: {refusal}") from None
            cause = (error.details() or error.code().name).rpartition(": ")[2].lower()
            raise RunError(
                f"no transformer answers at {server.address} ({cause}); "
                "start one with `valleyfill serve`, or name another with --server"
            ) from None
    return answer


def _fields(answer: Status) -> dict[str, Any]:
    """Every field, so that a script finds null and not a missing key."""
    known = MessageToDict(
        answer, always_print_fields_with_no_presence=True, preserving_proto_field_name=True
    )
    known["evs"] = dict.fromkeys(STATES, 0) | known["evs"]
    return _filled(known, answer.DESCRIPTOR)


def _filled(known: dict[str, Any], message: Any) -> dict[str, Any]:
    fields: dict[str, Any] = {field.name: known.get(field.name) for field in message.fields}
    for field in message.fields:
        if field.message_type and isinstance(items := fields[field.name], list):
            fields[field.name] = [_filled(item, field.message_type) for item in items]
    return fields


def _meter(meter: MeterReading) -> str:
    text = f"{meter.circuit}: " if meter.circuit else ""
    if not meter.HasField("reading_kw"):
        return f"{text}no reading yet"
    text += f"{meter.reading_kw:,.1f} kW, {meter.age_s:,.0f} s ago{', stale' * meter.stale}"
    if meter.HasField("error_kw"):
        side = "below" if meter.error_kw < 0 else "above"
        text += f"; base load {meter.base_kw:,.1f} kW, {abs(meter.error_kw):,.1f} {side} forecast"
    return f"{text}; margin {meter.margin_kw:,.1f} kW"


def _statements(answer: Status) -> Iterator[tuple[str, str]]:
    yield "Server", f"{answer.phase}, {'round the clock' if answer.live else 'one fixed horizon'}"
    yield "Gateways", f"{answer.gateways:,}"
    states = ", ".join(f"{answer.evs[state]:,} {state}" for state in STATES if answer.evs[state])
    curtailed = f"; {answer.curtailed_evs:,} of them curtailed" if answer.curtailed_evs else ""
    yield "EVs", (states or "none") + curtailed
    if answer.unacknowledged:
        ids = ", ".join(answer.unacknowledged_ids[:_IDS_SHOWN])
        more = ", ..." if answer.unacknowledged > _IDS_SHOWN else ""
        yield "Plans", f"{answer.unacknowledged:,} not yet acknowledged: {ids}{more}"
    yield "Peak", f"{amount(answer.peak_kw)} kW"
    for index, meter in enumerate(answer.meters):
        yield "" if index else "Meter", _meter(meter)
    if answer.round:
        ended = "" if answer.phase == "negotiating" else " ended the last negotiation"
        yield "Round", f"{answer.round:,}{ended}"
    if answer.HasField("certified_gap"):
        yield "Quality", f"within {percent_at_most(answer.certified_gap)} of the best possible"
    elif answer.HasField("lower_bound"):
        gap = at_most(answer.objective - answer.lower_bound)
        yield "Quality", f"the objective is within {gap} of the best possible"
    yield from network_statements(_fields(answer)["circuits"])
    for index, hold in enumerate(answer.held_back[:_IDS_SHOWN]):
        yield "" if index else "Held", f"{hold.ev_id}, by {rating_name(hold.circuit, hold.gauge)}"
    if len(answer.held_back) > _IDS_SHOWN:
        yield "", "and more; --json lists up to 100"
    for warning in answer.warnings:
        yield "Warning", warning
