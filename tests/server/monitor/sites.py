"""A small synthetic network. At 250 V, a kW in one phase is 4 A."""

from dataclasses import replace

from tests.street import request, valley
from valleyfill_core.series import Daily
from valleyfill_core.transformer.network import Circuit, Network

GARAGE = '<img src=x> "%{y}" & é'


def site(garage_kw=(0, 1, 0), limit_kw=None, **more):
    """The garage's L2 has 12 A to spare, which is 3 kW."""
    circuits = {
        GARAGE: Circuit("main", amps=16),
        "main": Circuit(amps=200, kw=100, delta_primary=True),
        "shed": Circuit("main", kw=2),
        **more,
    }
    loads = {GARAGE: tuple(map(Daily.constant, garage_kw))}
    return replace(valley(limit_kw), network=Network(circuits, 250, loads=loads))


def fleet():
    return [
        request("cut", energy_kwh=60, min_power_kw=1, circuit=GARAGE, phases="L2"),
        request("out", circuit="shed", phases="L1"),
        request("vague"),
        request("lost", circuit="attic", phases="L1"),
    ]
