"""What the status, the log, the metrics and the page say of meters."""

import logging
import re
from dataclasses import replace
from pathlib import Path

import pytest

from tests.server.machine.test_metering import METERING, Metered
from tests.site import Site, car
from valleyfill.cli.status import _fields, _statements
from valleyfill_protos.v1.operator_pb2 import MeterReading, Status
from valleyfill_server.driver import Driver
from valleyfill_server.monitor import meters
from valleyfill_server.monitor.metrics import Metrics
from valleyfill_server.monitor.monitor import Monitor


def watch(site):
    return Monitor(Driver(site.transformer, clock=lambda: site.now_s))


async def test_a_reading_is_given_with_its_age_and_the_error_of_the_forecast():
    site = Metered()
    site.arrive(car())
    site.homes(5, 10), site.homes(15, 1000)
    status = await watch(site).status()
    (meter,) = status.meters
    assert meter == ("", False, 5.75, [], 2, 3.45, 1.15, 2.3, 0)
    lines = Metrics({}).render(status).decode().splitlines()
    assert 'valleyfill_meter_forecast_error_kw{circuit=""} 2.3' in lines
    assert 'valleyfill_meter_age_seconds{circuit=""} 2.0' in lines
    manual = (Path(__file__).parents[3] / "docs/reference/server.md").read_text()
    pattern = r"valleyfill_meter_\w+"
    assert set(re.findall(pattern, "\n".join(lines))) == set(re.findall(pattern, manual))
    answer = Status(meters=[MeterReading(**meter._asdict())])
    assert _fields(answer)["meters"] == [meter._asdict()]
    words = "5.8 kW, 2 s ago; base load 3.5 kW, 2.3 above forecast; margin 0.0 kW"
    assert ("Meter", words) in _statements(answer)
    past = meters.past(site.transformer.meters.by_circuit[""].history, meter, site.now_s)
    assert past.measured_kw[-2:] == pytest.approx([3.45, 3.45], abs=0.1)
    assert past.forecast_kw[-2:] == pytest.approx([1.15, 1.15])


async def test_a_stale_meter_and_its_return_are_logged(caplog):
    caplog.set_level(logging.INFO)
    site = Metered(replace(METERING, failsafe_kw=2))
    monitor = watch(site)
    site.run_until(site.now_s + 60)
    await monitor.log_changes()
    site.homes(5, 4)
    await monitor.log_changes()
    assert [text for text in caplog.messages if "meter" in text] == [
        "the meter is stale, with no reading for over 60 s, so the cars get no more than what its "
        "last readings allowed and the forecast with its margin allows, and at most 2 kW in all",
        "cleared: the meter gives readings again",
    ]


async def test_a_meter_that_never_spoke_says_why_the_cars_get_nothing():
    site = Site(10, metering=replace(METERING, learns_base=True))
    site.run_until(site.now_s + 11)
    warning = (await watch(site).status()).warnings["meter_stale"]
    assert "no reading yet, so the cars get nothing; --failsafe-kw" in warning


async def test_what_is_only_kept_free_is_no_overload():
    site = Metered(replace(METERING, failsafe_kw=1))
    site.arrive(car())
    site.gateway.charge_now("a", site.now_s)
    site.run_until(site.now_s + 70)
    assert site.transformer.ledger.overload_w().any()
    assert "evs_over_limit" not in (await watch(site).status()).warnings
