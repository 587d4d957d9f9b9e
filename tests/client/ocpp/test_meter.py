import pytest

from tests.client.ocpp.rig import USUAL
from valleyfill_client.ocpp.meter import CURRENT, POWER, REGISTER, Meter, Reading, Sample


@pytest.mark.parametrize(
    ("samples", "power_kw"),
    [
        ([("L1", 1000, "W"), ("L2", 2000, None), ("L3-N", 3, "kW"), ("N", 9, "kW")], 6),
        ([("L1", 1000, "W"), (None, 5, "kW")], 5),
        ([(None, 5, "kVA")], None),
    ],
)
def test_phases_are_added_up_unless_the_total_is_given(samples, power_kw):
    samples = [Sample(POWER, *sample) for sample in samples]
    others = [Sample("Power.Offered", None, 22, "kW"), Sample(REGISTER, None, 1500, None)]
    assert Reading.of(0, samples + others, USUAL.supply, 0) == Reading(0, power_kw, 1.5, 0)


@pytest.mark.parametrize("order", [1, -1])
def test_the_periodic_register_counts_and_currents_stand_in_for_the_power(order):
    samples = [
        Sample(REGISTER, None, 157_546, "WH", "Sample.Periodic"),
        Sample(REGISTER, None, 157_440, "Wh", "Transaction.Begin"),
        Sample(REGISTER, None, 900_000, "Wh", None, "Inlet"),
        Sample(REGISTER, None, 900_000, "Celcius"),
        Sample(CURRENT, None, 10, "A"),
    ]
    reading = Reading.of(0, samples[::order], USUAL.supply, 0)
    assert (reading.power_kw, reading.register_kwh) == pytest.approx((6.9, 157.546))


def test_power_follows_from_the_register_over_long_enough_a_time():
    meter, registers = Meter(), [(0, 100), (10, 100), (900, 102), (1800, 102)]
    powers = [meter.power_kw(Reading(0, None, kwh, time_s), 100) for time_s, kwh in registers]
    assert (powers, meter.energy_kwh) == ([None, None, 8, 0], 2)


def test_energy_follows_from_the_power_where_there_is_no_register():
    meter = Meter()
    powers = [meter.power_kw(Reading(0, 6, None, time_s), None) for time_s in (0, 600, 1200)]
    assert (powers, meter.energy_kwh) == ([6, 6, 6], 2)


def test_what_was_drawn_before_a_stop_is_not_taken_for_power_after_it():
    meter = Meter()
    meter.power_kw(Reading(0, None, 100, 0), 100)
    meter.skip()
    assert meter.power_kw(Reading(0, None, 100.05, 300), 100) is None
    assert meter.power_kw(Reading(0, None, 100.05, 600), 100) == 0
