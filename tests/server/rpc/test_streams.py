"""The gRPC service, spoken to in raw protobuf over real sockets."""

import asyncio
import math
from contextlib import asynccontextmanager

import grpc
import pytest

from tests.processes import address_of, started, write_street
from tests.street import at, clock_from, request, serving, transformer, until
from valleyfill_client import connect
from valleyfill_protos import limits
from valleyfill_protos.transport import open_channel
from valleyfill_protos.v1 import transformer_pb2 as pb
from valleyfill_protos.v1.transformer_pb2_grpc import TransformerStub
from valleyfill_server.driver import Driver
from valleyfill_server.rpc import streams
from valleyfill_server.server import listen
from valleyfill_server.sockets import ListenError

Code = grpc.StatusCode


@asynccontextmanager
async def raw_session(address):
    async with open_channel(address, None) as channel:
        views = TransformerStub(channel).Broadcast(pb.Hello())
        name = (await views.read()).session
        report = channel.stream_unary("/valleyfill.v1.Transformer/Report")()

        async def send(raw=None, **fields):
            await report.write(raw or pb.Reply(session=name, **fields).SerializeToString())

        yield views, report, send


def update(*declarations, sequence=1, **fields):
    usual = {"ev_id": "raw", "shape_w": [7000, 7000], "peak_w": 7000}
    return pb.Update(sequence=sequence, vehicles=declarations or [pb.Vehicle(**usual | fields)])


async def next_round(views):
    while not (view := await views.read()).HasField("round"):
        pass
    return view.round


async def assert_others_are_served(address, clock):
    async with connect(address, clock=clock) as gateway:
        assert (await gateway.plug_in(request("good")).plan()).start == at(26)


MANY = [pb.Vehicle(ev_id=str(n)) for n in range(limits.MAX_EVS_PER_GATEWAY + 1)]
BAD_UPDATES = {
    "no id": (update(ev_id=""), Code.INVALID_ARGUMENT),
    "long id": (update(ev_id="x" * 129), Code.INVALID_ARGUMENT),
    "above its peak": (update(peak_w=6000), Code.INVALID_ARGUMENT),
    "all zero": (update(shape_w=[0, 0]), Code.INVALID_ARGUMENT),
    "start not finite": (update(start_s=math.nan), Code.INVALID_ARGUMENT),
    "negative shortfall": (update(short_wh=-1), Code.INVALID_ARGUMENT),
    "twice": (update(MANY[0], MANY[0]), Code.INVALID_ARGUMENT),
    "too much power": (update(peak_w=limits.MAX_POWER_W + 1), Code.RESOURCE_EXHAUSTED),
    "too long": (update(shape_w=[1] * (limits.MAX_SLOTS + 1)), Code.RESOURCE_EXHAUSTED),
    "too many EVs": (update(*MANY), Code.RESOURCE_EXHAUSTED),
}


@pytest.mark.parametrize("name", BAD_UPDATES)
async def test_a_bad_update_gets_its_status_and_harms_nobody(name):
    bad, code = BAD_UPDATES[name]
    clock = clock_from(18)
    async with serving(clock) as (driver, address), raw_session(address) as (views, report, send):
        await send(update=bad)
        assert (await report.code(), await views.code()) == (code, code)
        assert driver.transformer.roster.evs == {}
        await assert_others_are_served(address, clock)


@pytest.mark.parametrize(
    "fault",
    [
        {"starts": [191]},
        {"starts": [0]},
        {"starts": [-3]},
        {"starts": [5, 5], "stay": [0, 0]},
        {"stay": [math.nan]},
        {"stay": [1.5]},
        {"cheapest": [500]},
        {"round": 9},
    ],
    ids=str,
)
async def test_a_bad_answer_is_an_invalid_argument(fault):
    clock = clock_from(18.1)
    async with serving(clock, round_timeout_s=100) as (driver, address):
        async with raw_session(address) as (views, report, send):
            await send(update=update())
            round_ = await next_round(views)
            usual = {"negotiation": round_.negotiation, "round": 1, "starts": [5], "stay": [0]}
            await send(answer=pb.Answer(**usual | fault))
            assert await report.code() == Code.INVALID_ARGUMENT
        assert driver.transformer.roster.evs["raw"].start_s is None


@pytest.mark.parametrize(
    ("raw", "code"),
    [
        (b"\xff\xff\xff", Code.INVALID_ARGUMENT),
        (pb.Reply(session="unknown").SerializeToString(), Code.UNAVAILABLE),
        (bytes(limits.MAX_MESSAGE_BYTES + 1), Code.RESOURCE_EXHAUSTED),
    ],
    ids=["no protobuf", "no session", "too large"],
)
async def test_a_message_that_is_no_reply_is_refused(raw, code):
    clock = clock_from(18)
    async with serving(clock) as (_, address), raw_session(address) as (_, report, send):
        await asyncio.gather(send(raw), return_exceptions=True)
        assert await report.code() == code
        await assert_others_are_served(address, clock)


async def test_a_flood_of_replies_is_cut_off(monkeypatch):
    monkeypatch.setattr(streams, "_BURST", 20)
    async with (
        serving(lambda: at(18).timestamp()) as (_, address),
        raw_session(address) as (_, report, send),
    ):
        for _ in range(21):  # A write that races the refusal would make gRPC say INTERNAL.
            await send()
        assert await report.code() == Code.RESOURCE_EXHAUSTED


async def test_a_full_server_refuses_another_gateway(monkeypatch):
    monkeypatch.setattr(limits, "MAX_GATEWAYS", 1)
    async with (
        serving(clock_from(18)) as (_, address),
        raw_session(address),
        open_channel(address, None) as channel,
    ):
        assert (
            await TransformerStub(channel).Broadcast(pb.Hello()).code() == Code.RESOURCE_EXHAUSTED
        )


async def test_a_reader_that_has_stalled_delays_nobody():
    clock = clock_from(18)
    async with serving(clock) as (driver, address), raw_session(address) as (_, _, send):
        # Each view carries these offers, until the views have filled every buffer on the way.
        await send(update=update(*(pb.Vehicle(ev_id=f"{n:0100}") for n in range(10_000))))
        await until(driver, lambda: driver.transformer.roster.unacknowledged)
        (stalled,) = driver.transformer.roster.sessions.values()
        async with connect(address, clock=clock) as gateway:
            for _ in range(30):
                driver.writers[stalled].set()
                ev = gateway.plug_in(request("good"))
                assert (await ev.plan()).start == at(26)
                ev.unplug()
        assert stalled.views < 20


async def test_a_new_session_closes_the_one_that_it_names():
    async with serving(clock_from(18)) as (driver, address), open_channel(address, None) as channel:
        old = TransformerStub(channel).Broadcast(pb.Hello())
        hello = pb.Hello(previous_session=(await old.read()).session)
        new = TransformerStub(channel).Broadcast(hello)
        assert [(await new.read()).session] == list(driver.transformer.roster.sessions)
        assert await old.code() == Code.UNAVAILABLE


async def test_a_port_in_use_is_an_error_that_names_it():
    async with serving(clock_from(18)) as (_, address):
        with pytest.raises(ListenError, match=f"{address}: address already in use"):
            async with listen(Driver(transformer(0)), address):
                pass


async def test_a_fixed_horizon_confirms_the_last_acknowledgement_and_then_ends_well(tmp_path):
    flags = ("--once", "--expect", 1, "--listen", "127.0.0.1:0", "--out", tmp_path)
    with started("serve", *write_street(tmp_path)[0], *flags) as server:
        async with raw_session(address_of(server)) as (views, _, send):
            await send(update=update())
            while not (view := await views.read()).offers:
                if view.HasField("round"):
                    asked = {"negotiation": view.round.negotiation, "round": view.round.number}
                    await send(answer=pb.Answer(**asked, starts=[40], stay=[1]))
            (offer,) = view.offers
            await send(update=update(sequence=2, start_s=offer.start_s, offer_seen=offer.number))
            while (message := await views.read()) is not grpc.aio.EOF:
                view = message
            assert (view.heard, list(view.offers), await views.code()) == (2, [], Code.OK)
