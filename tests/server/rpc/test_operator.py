"""The operator's service, health and reflection, over real gRPC."""

import math
from contextlib import asynccontextmanager, closing

import grpc
import pytest
from google.protobuf.descriptor_pool import DescriptorPool
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse, HealthListRequest
from grpc_health.v1.health_pb2_grpc import HealthStub
from grpc_reflection.v1alpha.reflection_pb2 import ServerReflectionRequest
from grpc_reflection.v1alpha.reflection_pb2_grpc import ServerReflectionStub

from tests.street import HOUR_S, at, clock_from, request, serving, until
from valleyfill_client import connect
from valleyfill_protos.transport import open_channel
from valleyfill_protos.v1.operator_pb2 import GetStatusRequest, Series, SetForecastRequest
from valleyfill_protos.v1.operator_pb2_grpc import OperatorStub
from valleyfill_server.store import Store, StoreError

SERVING, NOT_SERVING = HealthCheckResponse.SERVING, HealthCheckResponse.NOT_SERVING


class Disk(Store):
    full = False

    def save(self, change):
        if self.full:
            raise StoreError("the disk is full")
        super().save(change)


@pytest.fixture
def disk(tmp_path):
    with closing(Disk(tmp_path / "store", "a test")) as store:
        yield store


@asynccontextmanager
async def operating(**more):
    async with (
        serving(clock_from(18), **more) as (driver, address),
        open_channel(address, None) as channel,
    ):
        yield driver, channel


def hourly(*values, **fields):
    return Series(**{"start_s": at(18).timestamp(), "step_s": HOUR_S, "values": values} | fields)


async def refusal(channel, **parts):
    with pytest.raises(grpc.aio.AioRpcError) as caught:
        await OperatorStub(channel).SetForecast(SetForecastRequest(**parts))
    return caught.value.code().name, caught.value.details()


async def test_a_new_forecast_moves_an_ev():
    clock = clock_from(18)
    async with (
        serving(clock) as (_, address),
        open_channel(address, None) as channel,
        connect(address, clock=clock) as gateway,
    ):
        operator, plans = OperatorStub(channel), gateway.plug_in(request()).changes()
        assert (await anext(plans)).start == at(26)
        await operator.SetForecast(SetForecastRequest(base=hourly(30, 30, 30, 1, 1, *[30] * 19)))
        assert (await anext(plans)).start == at(21)
        status = await operator.GetStatus(GetStatusRequest())
    assert (status.gateways, status.evs["scheduled"], status.peak_kw) == (1, 1, pytest.approx(30))
    assert status.warnings == [
        "the base forecast does not cover the horizon; its last day is repeated"
    ]


async def test_a_forecast_is_stored_by_the_time_of_the_reply(disk):
    async with operating(store=disk) as (driver, channel):
        driver.wake = lambda: None  # So that only the call itself can have stored it.
        await OperatorStub(channel).SetForecast(SetForecastRequest(limit=hourly(40, 50)))
        assert disk.load().forecasts["limit"].layers[-1].series.values.tolist() == [40, 50]
        del driver.wake


@pytest.mark.parametrize(
    ("limit", "cause"),
    [
        (hourly(), "limit has 0 values"),
        (hourly(*[1] * 110_001), "limit has 110,001 values"),
        (hourly(1, math.nan), "not finite"),
        (hourly(math.inf), "not finite"),
        (hourly(1e13), "beyond"),
        (hourly(-1), "negative"),
        (hourly(1, step_s=0), "step_s must be 1 or more"),
        (hourly(1, step_s=math.nan), "step_s must be 1 or more"),
        (hourly(1, step_s=math.inf), "Unix seconds"),
        (hourly(1, start_s=0), "Unix seconds"),
        (hourly(1, start_s=math.nan), "Unix seconds"),
        (hourly(1, start_s=at(18).timestamp() * 1000), "Unix seconds"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
async def test_one_bad_part_changes_nothing(limit, cause):
    async with operating() as (driver, channel):
        before = driver.transformer.forecast
        code, details = await refusal(channel, base=hourly(99), limit=limit)
        assert code == "INVALID_ARGUMENT"
        assert cause in details
        assert driver.transformer.forecast is before


async def test_an_empty_forecast_and_a_fixed_horizon_are_refused():
    async with operating() as (_, channel):
        assert (await refusal(channel))[0] == "INVALID_ARGUMENT"
    async with operating(live=False) as (_, channel):
        assert (await refusal(channel, base=hourly(1)))[0] == "FAILED_PRECONDITION"


async def test_a_failing_store_is_told_to_the_operator_and_to_health(disk):
    async with operating(store=disk) as (driver, channel):
        health = HealthStub(channel)
        assert (await health.Check(HealthCheckRequest())).status == SERVING
        disk.full = True
        code, details = await refusal(channel, limit=hourly(40))
        assert (code, "not yet stored" in details) == ("UNAVAILABLE", True)
        code, details = await refusal(channel, limit=hourly(50))
        assert (code, "nothing changed" in details) == ("UNAVAILABLE", True)
        assert (await health.Check(HealthCheckRequest())).status == NOT_SERVING
        disk.full = False
        await until(driver, lambda: not driver.faults)
        assert (await health.Check(HealthCheckRequest())).status == SERVING
        assert disk.load().forecasts["limit"].layers[-1].series.values.tolist() == [40]


async def test_a_watcher_of_health_is_told_of_the_drain():
    async with serving(clock_from(18)) as (_, address):
        channel = open_channel(address, None)
        watch = HealthStub(channel).Watch(HealthCheckRequest(service="valleyfill.v1.Transformer"))
        assert (await watch.read()).status == SERVING
    async with channel:
        assert (await watch.read()).status == NOT_SERVING
        assert await watch.code() == grpc.StatusCode.OK


async def test_health_lists_each_service_with_its_status():
    names = "", "valleyfill.v1.Transformer", "valleyfill.v1.Operator"
    async with operating() as (driver, channel):
        for status in (SERVING, NOT_SERVING):
            listed = (await HealthStub(channel).List(HealthListRequest())).statuses
            assert {name: listed[name].status for name in listed} == dict.fromkeys(names, status)
            driver.stop()


async def test_health_knows_no_other_service():
    async with operating() as (_, channel):
        call = HealthStub(channel).Check(HealthCheckRequest(service="other"))
        assert await call.code() == grpc.StatusCode.NOT_FOUND


async def test_reflection_describes_each_service():
    async def ask(**question):
        call = ServerReflectionStub(channel).ServerReflectionInfo
        (answer,) = [each async for each in call([ServerReflectionRequest(**question)])]
        return answer

    pool = DescriptorPool()
    async with operating() as (_, channel):
        for service in (await ask(list_services="")).list_services_response.service:
            answer = await ask(file_containing_symbol=service.name)
            pool.AddSerializedFile(answer.file_descriptor_response.file_descriptor_proto[0])
    for method in ("valleyfill.v1.Transformer.Report", "valleyfill.v1.Operator.SetForecast"):
        assert pool.FindMethodByName(method)
    assert pool.FindMethodByName("grpc.health.v1.Health.Check")
