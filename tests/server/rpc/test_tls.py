"""Each way in which mutual TLS refuses, over real connections."""

import asyncio
import shutil

import grpc
import pytest

from tests.processes import valleyfill
from tests.street import clock_from, request, serving
from valleyfill import certs
from valleyfill.certs import Authority, rights_for
from valleyfill_client import RefusedError, connect
from valleyfill_client.runtime.link import refusal_in
from valleyfill_protos.transport import TlsFiles, open_channel
from valleyfill_protos.v1 import operator_pb2, transformer_pb2
from valleyfill_protos.v1.operator_pb2_grpc import OperatorStub
from valleyfill_protos.v1.transformer_pb2_grpc import TransformerStub

NOT_OURS = "our cert.pem has expired, is from another authority, or is not a client's"


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    folder, depot = tmp_path_factory.mktemp("pki"), rights_for(["a", "bus-*", "Åse 1"], False)
    for place in (folder, folder / "other"):
        certs.init(place, ["127.0.0.1"])
    ours, other = Authority.open(folder), Authority.open(folder / "other")
    ours.issue_client("depot", depot)
    ours.issue_client("neighbour", rights_for(["b"], False))
    ours.issue_client("expired", depot, days=-0.5)
    ours.issue_client("127.0.0.1", depot)
    ours.issue_client("largest", rights_for([f"{number:04}" for number in range(1450)], False))
    ours.issue_server("expired-server", ["127.0.0.1"], days=-0.5)
    ours.issue_server("elsewhere", ["t7.example"])
    shutil.copy(folder / "ca.pem", other.issue_client("depot", depot))
    shutil.copy(folder / "depot/key.pem", ours.issue_client("wrong-key", depot))
    return folder


def server(pki, name="server"):
    return serving(clock_from(18), tls=name and TlsFiles.read(pki / name))


async def plan(address, tls, ev_id="a"):
    async with connect(address, tls=tls, clock=clock_from(18)) as gateway:
        return await gateway.plug_in(request(ev_id)).plan()


async def failure(call):
    with pytest.raises(grpc.aio.AioRpcError) as caught:
        await call
    return caught.value


@pytest.mark.parametrize(
    ("client", "ev_id"),
    [("depot", "a"), ("depot", "bus-17"), ("depot", "Åse 1"), ("largest", "1449")],
)
async def test_a_gateway_speaks_for_its_own_evs(pki, client, ev_id):
    async with server(pki) as (_, address):
        assert (await plan(address, pki / client, ev_id)).status == "scheduled"


@pytest.mark.parametrize(
    ("server_name", "client", "ev_id", "cause"),
    [
        ("server", "depot", "b", "does not speak for 'b'"),
        ("server", "depot", "ab", "does not speak for 'ab'"),
        ("server", "depot", "bus", "does not speak for 'bus'"),
        ("server", "operator", "a", "speaks for no EV"),
        ("server", "expired", "a", NOT_OURS),
        ("server", "other/depot", "a", NOT_OURS),
        ("server", "server", "a", NOT_OURS),
        ("server", "wrong-key", "a", "do not fit together"),
        ("server", None, "a", "it speaks TLS; give --tls"),
        (None, "depot", "a", "it speaks plain text"),
        ("other/server", "depot", "a", "not from the authority in our ca.pem"),
        ("expired-server", "depot", "a", "its certificate has expired"),
        ("elsewhere", "depot", "a", "for another host name"),
        ("127.0.0.1", "depot", "a", "not a server's"),
    ],
)
async def test_a_refused_gateway_is_told_why(pki, server_name, client, ev_id, cause):
    async with server(pki, server_name) as (driver, address):
        with pytest.raises(RefusedError, match=cause):
            await plan(address, client and pki / client, ev_id)
        assert not driver.transformer.roster.evs


async def test_a_client_without_a_certificate_reaches_no_service(pki):
    anonymous = TlsFiles((pki / "ca.pem").read_bytes(), None, None)
    async with server(pki) as (_, address), open_channel(address, anonymous) as channel:
        error = await failure(TransformerStub(channel).Broadcast(transformer_pb2.Hello()).read())
        assert error.code() == grpc.StatusCode.UNAVAILABLE
        assert await refusal_in(error, address, anonymous) == NOT_OURS


async def test_a_tunnel_with_nothing_behind_it_is_no_refusal(pki):
    tls = TlsFiles.read(pki / "depot")
    async with await asyncio.start_server(lambda _, writer: writer.close(), "127.0.0.1") as tunnel:
        address = f"127.0.0.1:{tunnel.sockets[0].getsockname()[1]}"
        for files in (tls, None):
            async with open_channel(address, files) as channel:
                call = TransformerStub(channel).Broadcast(transformer_pb2.Hello())
                hung_up = await failure(call.read())
            assert await refusal_in(hung_up, address, files) is None
    async with server(pki) as (_, address):  # Nor is it once the server has come up.
        assert await refusal_in(hung_up, address, tls) is None


async def test_a_session_is_closed_to_other_certificates(pki):
    async with (
        server(pki) as (driver, address),
        open_channel(address, TlsFiles.read(pki / "depot")) as own,
        open_channel(address, TlsFiles.read(pki / "neighbour")) as foreign,
    ):
        views = TransformerStub(own).Broadcast(transformer_pb2.Hello())
        session, neighbour = (await views.read()).session, TransformerStub(foreign)
        error = await failure(neighbour.Report([transformer_pb2.Reply(session=session)]))
        assert error.code() == grpc.StatusCode.PERMISSION_DENIED
        await neighbour.Broadcast(transformer_pb2.Hello(previous_session=session)).read()
        assert session in driver.transformer.roster.sessions


async def test_only_an_operator_may_operate(pki):
    limit = operator_pb2.Series(start_s=1e9, step_s=3600, values=[50])
    asking, setting = operator_pb2.GetStatusRequest(), operator_pb2.SetForecastRequest(limit=limit)
    async with server(pki) as (driver, address):
        async with open_channel(address, TlsFiles.read(pki / "depot")) as channel:
            stub = OperatorStub(channel)
            for call in (stub.GetStatus(asking), stub.SetForecast(setting)):
                assert (await failure(call)).code() == grpc.StatusCode.PERMISSION_DENIED
        assert driver.transformer.outlook.limit_kw is None
        async with open_channel(address, TlsFiles.read(pki / "operator")) as channel:
            await OperatorStub(channel).SetForecast(setting)
            assert (await OperatorStub(channel).GetStatus(asking)).live
        assert driver.transformer.outlook.limit_kw[0] == pytest.approx(50)


async def test_the_ev_command_ends_on_an_expired_certificate(pki):
    stay = "--id a --plug-in 2099-01-01T18:00 --deadline 2099-01-02T07:00"
    words = ["ev", *stay.split(), "--energy-kwh=7", "--power-kw=7", "--tls", pki / "expired"]
    async with server(pki) as (_, address):
        done = await asyncio.to_thread(valleyfill, *words, "--server", address)
    assert done.returncode == 1
    assert done.stderr.startswith(f"error: {pki / 'expired/cert.pem'} expired at ")
