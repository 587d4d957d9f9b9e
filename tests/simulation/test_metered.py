import pytest

from tests.simulation.metered import MeteredWorld
from valleyfill_server.machine.metering import meter


def test_no_fault_of_a_meter_leaves_the_true_load_over_the_limit():
    """In both, the homes rise just as the cars are to, so that a cut falls short at first."""
    worlds = [MeteredWorld(seed) for seed in (21, 26)]
    for world in worlds:
        world.run()
    assert sum(world.cuts for world in worlds) >= 2, "no car had to make way"


def test_it_catches_a_meter_whose_small_rises_are_ignored(monkeypatch):
    monkeypatch.setattr(meter, "RISE_KW", 5)
    with pytest.raises(AssertionError, match="stays too high"):
        for seed in range(32, 52):
            MeteredWorld(seed).run()
