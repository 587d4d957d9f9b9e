"""What a gateway is told of the limits, for when it is alone: no more than concerns its own EVs."""

import numpy as np

from valleyfill_core.arrays import Floats
from valleyfill_core.transformer.network import Network
from valleyfill_core.transformer.ratings import Ratings
from valleyfill_core.wiring import Place, rule_for
from valleyfill_protos.messages import Limit, Room
from valleyfill_server.machine.roster import Session

ELSEWHERE = "\0"
"""For a circuit that the gateway is not told of."""


def note(session: Session, network: Network, ev_id: str, place: Place) -> None:
    """Its next EV is likely to come to where this one is."""
    session.circuits.add(place.circuit)
    if (rule := rule_for(ev_id, network.wiring)) is not None:
        session.rules.add(rule)


def room(ratings: Ratings, free_w: Floats, session: Session, queue: tuple[int, int, int]) -> Room:
    network, rows = ratings.network, ratings.rows
    paths: dict[str, set[str | None]] = {}
    if network:
        for used in (network.root, *session.circuits & network.circuits.keys()):
            paths |= {name: {None, *network.feeders(name)} for name in network.feeders(used)}
        paths[""] = paths[network.root]
    told = [n for n, row in enumerate(rows) if row.circuit is None or row.circuit in paths]
    limits = [Limit(_whole(free_w[:, n]), tuple(rows[n].weights.tolist())) for n in told]
    if others := sorted({*range(len(rows))} - {*told}):
        heaviest = np.array([max(1, rows[n].weights.max()) for n in others])
        limits.append(Limit(_whole((free_w[:, others] / heaviest).min(axis=1))))
    circuits = tuple(
        (name, tuple(k for k, n in enumerate(told) if rows[n].circuit in path))
        for name, path in sorted(paths.items())
    )
    wiring = tuple(
        (key, name if name in paths else ELSEWHERE, phases)
        for key, (name, phases) in (_wiring(network, session) if network else ())
    )
    return Room(tuple(limits), *queue, circuits, wiring)


def _wiring(network: Network, session: Session) -> list[tuple[str, Place]]:
    """The rules that it has met, and those that could overrule them. Any other id is elsewhere."""
    met = {key: network.wiring[key] for key in session.rules & network.wiring.keys()}
    told = {key: place for key, place in network.wiring.items() if rule_for(key, met) is not None}
    if len(told) < len(network.wiring):
        told.setdefault("*", Place(ELSEWHERE))
    return sorted(told.items())


def _whole(watts: Floats) -> tuple[int, ...]:
    return tuple(np.floor(watts).astype(np.int64).tolist())
