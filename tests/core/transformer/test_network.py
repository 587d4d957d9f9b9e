"""Where the wiring puts an EV, and what flows in each circuit."""

import numpy as np
import pytest

from valleyfill_core.transformer.network import Circuit, Network
from valleyfill_core.wiring import PHASES, Place, phases_of

CIRCUITS = {"root": Circuit(delta_primary=True), "hall": Circuit("root"), "pod": Circuit("hall")}
WIRING = {
    "h-*": Place("hall", "L2"),
    "h-1*": Place("pod"),
    "h-12": Place(phases="L3"),
    "h-12*": Place("hall", "L1L2L3"),
}
NETWORK = Network(CIRCUITS, 230, WIRING)


@pytest.mark.parametrize(
    ("ev_id", "said", "place"),
    [
        ("x", ("", ""), ("root", "")),
        ("x", ("pod", "l3 l1"), ("pod", "L1L3")),
        ("h-", ("", ""), ("hall", "L2")),
        ("h-2", ("no such", "nonsense"), ("hall", "L2")),
        ("h-13", ("root", "L1"), ("pod", "L1")),
        ("h-12", ("", "L1"), ("root", "L3")),
        ("h-123", ("", ""), ("hall", "L1L2L3")),
    ],
)
def test_the_longest_rule_prevails_as_far_as_it_says_anything(ev_id, said, place):
    assert NETWORK.place(ev_id, Place(*said)) == place


def test_an_unknown_circuit_is_named():
    with pytest.raises(ValueError, match="no circuit 'Pod'"):
        NETWORK.place("x", Place("Pod"))


def test_phases_are_read_in_any_case_and_order():
    assert tuple(map(phases_of, PHASES)) == PHASES
    assert [phases_of(text) for text in ("l3-L1", " L2 L1 L3")] == ["L1-L3", "L1L2L3"]


@pytest.mark.parametrize("text", ["3", "L4", "L1L1", "L1-L1", "L1-", "-", "L1-L2-L3", "L1,L2", "N"])
def test_other_phases_are_refused(text):
    with pytest.raises(ValueError, match="are not lines"):
        phases_of(text)


def test_currents_add_as_phasors_up_the_tree():
    """10 A from L1 to L2 in the pod, 10 A from L2 to L3 in the hall, and nothing else."""
    kw = np.array([10 * 0.23 * 3**0.5])
    ev_kw = {Place("pod", "L1-L2"): kw, Place("hall", "L2-L3"): kw}
    flows = NETWORK.flows({"root": np.zeros((1, 3))}, ev_kw)
    assert flows["pod"][1][0] == pytest.approx([10, 10, 0])
    assert flows["hall"][1][0] == pytest.approx([10, 10 * 3**0.5, 10])
    assert flows["root"][1][0, 3:] == pytest.approx([10 * (7 / 3) ** 0.5] * 2 + [10 / 3**0.5])
    assert flows["root"][0] == pytest.approx(2 * kw)
