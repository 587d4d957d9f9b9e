from dataclasses import replace

import pytest

from benchmarks.months import month
from tests.street import MIDNIGHT_S, SHARED, at, needs_shared, request, valley
from valleyfill.case import Case
from valleyfill.offline import replay as replaying
from valleyfill.outputs import summarise
from valleyfill_core.grid import Grid
from valleyfill_core.series import Daily
from valleyfill_core.transformer.network import Circuit, Network
from valleyfill_server.machine.settings import Settings


def nights(count, evs=3):
    requests = [
        request(f"{night}-{n}", 24 * night + 18.1 + n, 24 * night + 31, energy_kwh=5 + 3 * n)
        for night in range(count)
        for n in range(evs)
    ]
    return Case(Grid(MIDNIGHT_S, 900, 96 * (count + 1)), valley(), requests)


def replay(case):
    return replaying.replay(case, Settings(seed=1), lambda share: None)


def test_nothing_knows_of_an_ev_before_it_plugs_in():
    case = nights(1)
    with_late = replace(case, requests=[*case.requests, request("late", 29, 31, power_kw=50)])
    before = slice(0, 29 * 4)
    assert replay(with_late).ev_kw[before].tolist() == replay(case).ev_kw[before].tolist()


def test_hindsight_over_a_long_span_is_done_in_pieces(monkeypatch):
    whole = replay(nights(6)).hindsight
    monkeypatch.setattr(replaying, "MAX_SLOTS", 4 * 100)
    pieces = replay(nights(6)).hindsight
    assert pieces.ev_kw.sum() == pytest.approx(whole.ev_kw.sum())
    assert pieces.cost.value(pieces.total_kw) == pytest.approx(
        whole.cost.value(whole.total_kw), rel=0.01
    )


def test_a_stay_too_short_for_its_energy_starts_at_once():
    (plan,) = replay(replace(nights(1), requests=[request("a", 7.75, 8, 15, 11)])).plans
    assert (plan.status, plan.start, plan.short_kwh) == ("short", at(7.75), 12.25)


@needs_shared
def test_another_real_month_nearly_matches_hindsight():
    files = "sessions_norway_dataset1.csv", "load_london_2013_jan_feb.csv"
    case = month(*(SHARED / "data" / name for name in files), "2019-11", "2013-01-30")
    assert summarise(replay(case))["hindsight_share"] >= 0.985


def test_the_pieces_of_hindsight_keep_each_charge_at_its_place(monkeypatch):
    """The garage has room for one car at a time, and the stays straddle the pieces' ends."""
    circuits = {"main": Circuit(amps=100), "garage": Circuit("main", amps=16)}
    network = Network(circuits, loads={"garage": (Daily.constant(0.6),)})
    requests = [
        request(
            f"{day}-{hour}", 24 * day + hour, 24 * day + 33, 15, 3, circuit="garage", phases="L1"
        )
        for day in range(3)
        for hour in (23, 24)
    ]
    case = Case(Grid(MIDNIGHT_S, 3600, 96), replace(valley(), network=network), requests)
    monkeypatch.setattr(replaying, "MAX_SLOTS", 4 * 24)
    result = replay(case)
    assert result.hindsight.ev_kw.max() == pytest.approx(3)
    assert 45 <= result.hindsight.ev_kw.sum() <= result.most_kwh == 90
