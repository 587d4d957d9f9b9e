"""A synthetic site with a network, and the true currents of its plans."""

from tests.currents import highest_use
from tests.site import car, power_kw
from tests.street import at, request
from valleyfill_core.transformer.network import Circuit, Network
from valleyfill_core.wiring import Place

CIRCUITS = {"root": Circuit(amps=50), "hall": Circuit("root", 20), "yard": Circuit("root", 17)}
NETWORK = Network(CIRCUITS, wiring={"h-*": Place("hall", "L1"), "y-*": Place("yard", "L2")})


def fixed(ev_id, plug_in=19, deadline=23, **place):
    """16 A for an hour."""
    return request(ev_id, plug_in, deadline, 3.68, 3.68, **place)


def throttled(ev_id, plug_in=19, deadline=23, **place):
    return car(ev_id, plug_in, deadline, 3.68, **place)


def use(plans, places, network=NETWORK):
    """The highest share of any rating. `places` has a true place for each id's first letter."""
    hours = {(t - at(0)).total_seconds() / 3600 + 1e-3 for plan in plans for t, _ in plan.profile}
    return max(
        highest_use(network, {}, [(places[plan.ev_id[0]], power_kw(plan, hour)) for plan in plans])
        for hour in hours
    )
