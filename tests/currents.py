"""True loads on a network, worked out from voltages and with none of the product's sums."""

import cmath
import math
from itertools import combinations

TURNS = {f"L{n + 1}": cmath.rect(1, -2 * math.pi * n / 3) for n in range(3)}


def amps_in_lines(phases, kw, voltage_v):
    """With no phases, it counts in full on each."""
    amps = dict.fromkeys(TURNS, 0j)
    if "-" in phases:
        one, other = phases.split("-")
        across_v = voltage_v * (TURNS[one] - TURNS[other])
        amps[one] = across_v * kw * 1000 / abs(across_v) ** 2
        amps[other] = -amps[one]
        return amps
    lines = [line for line in TURNS if line in phases]
    for line in lines or TURNS:
        amps[line] = TURNS[line] * kw * 1000 / voltage_v / max(1, len(lines))
    return amps


def highest_use(network, base_kw, evs, others=()):
    """The highest share of a rating that is taken, among those in which some EV has a part.

    `base_kw` has three lines for some circuits. Each of `evs` is a place and a power. So is
    each of `others`, which count as base load.
    """
    loads = [
        (name, line, kw, False)
        for name, lines_kw in base_kw.items()
        for line, kw in zip(TURNS, lines_kw, strict=True)
    ]
    loads += [(name, phases, kw, True) for (name, phases), kw in evs if kw > 0]
    loads += [(name, phases, kw, False) for (name, phases), kw in others]
    uses = [0.0]
    for name, circuit in network.circuits.items():
        fed = [load for load in loads if _feeds(network, name, load[0])]
        gauges = []
        if circuit.kw:
            gauges.append((circuit.kw, [kw for _, _, kw, _ in fed], float))
        if circuit.amps:
            amps = [amps_in_lines(phases, kw, network.voltage_v) for _, phases, kw, _ in fed]
            gauges += [(circuit.amps, [own[line] for own in amps], abs) for line in TURNS]
            for a, b in combinations(TURNS, 2) if circuit.delta_primary else ():
                gauges.append((circuit.amps, [(own[a] - own[b]) / 3**0.5 for own in amps], abs))
        for rating, parts, size in gauges:
            if any(load[3] and abs(part) > 1e-9 for load, part in zip(fed, parts, strict=True)):
                uses.append(size(sum(parts)) / rating)
    return round(max(uses), 9)


def _feeds(network, upper, name):
    return name == upper or (bool(name) and _feeds(network, upper, network.circuits[name].parent))
