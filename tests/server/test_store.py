import shutil
import sqlite3
from contextlib import closing
from datetime import timedelta, timezone
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from tests.formats.write_samples import ODD_ID
from tests.street import at, clock_from, request, serving, transformer, until, valley
from valleyfill_client import Status, connect
from valleyfill_core.series import Series
from valleyfill_protos.messages import Declaration, Offer, Verdict
from valleyfill_server.machine.layers import Source
from valleyfill_server.machine.roster import EvRecord
from valleyfill_server.machine.state import State
from valleyfill_server.store import Store, StoreError

SAMPLE = Path(__file__).parents[1] / "formats" / "store-1.sqlite"


@pytest.fixture
def path(tmp_path):
    return Path(shutil.copy(SAMPLE, tmp_path))


def test_a_store_of_format_1_opens_whole(path):
    with closing(Store(path, "sample")) as store:
        state = store.load()
    ev = state.evs["'; DROP TABLE records; -- é"]
    assert ev.declared == Declaration(ev.declared.ev_id, 2**64 - 1, (7000, 3500), 7000, 1.5, 900.0)
    assert (ev.joined_s, ev.offer.verdict, ev.start_s) == (60, Verdict.GRANTED, 1800)
    assert (state.issued, state.since_s, state.arrivals[900].tolist()) == (7, 30, [0, 7000])
    (layer,), digest = state.forecasts["limit"].layers, state.forecasts["limit"].digest
    assert (layer.series.edges_s.tolist(), layer.series.values.tolist()) == ([0, 900], [50])
    assert (layer.source, digest) == (None, "")
    assert (state.outcome.lower_bound, state.outcome.rounds[0].total_kw) == (99, (6, 8))


def test_a_store_of_format_2_opens_whole(tmp_path):
    path = shutil.copy(SAMPLE.with_name("store-2.sqlite"), tmp_path)
    with closing(sqlite3.connect(path)) as db:
        assert db.execute("PRAGMA user_version").fetchone() == (2,)
    with closing(Store(path, "sample")) as store:
        state = store.load()
    assert state.evs.keys() == {ODD_ID, "hurried", "too big", "throttled", "offered"}
    planned, hurried, refused = (state.evs[ev_id] for ev_id in (ODD_ID, "hurried", "too big"))
    assert (planned.start_s, planned.declared.pinned) == (at(26).timestamp(), True)
    assert (planned.declared.shape_w, planned.acknowledged) == ((7000,) * 8, True)
    assert (hurried.offer, hurried.declared.shape_w[:3]) == (None, (3000, 3000, 7000))
    assert (refused.refusal, refused.declared.peak_w) == (Verdict.UNPLACED, 50_000)
    evening_s = at(18).timestamp()
    for time_s in (state.since_s, planned.joined_s, hurried.start_s):
        assert evening_s <= time_s < evening_s + 60
    assert refused.offer.hold_until_s > evening_s and state.issued >= refused.offer.number
    assert list(state.arrivals) == [evening_s] and state.arrivals[evening_s].any()

    (base,), (limit, order) = (state.forecasts[part].layers for part in ("base", "limit"))
    vienna = ZoneInfo("Europe/Vienna")
    assert (base.source, base.series.zone) == (Source("base.csv", vienna), vienna)
    assert base.series.edges_s.tolist() == [0, 3 * 3600, 5 * 3600, 24 * 3600]
    assert base.series.values.tolist() == [20, 5, 20]
    assert limit.source == Source("limit.csv", timezone(timedelta(hours=-5)), ends_line=False)
    assert limit.series.edges_s.tolist() == [at(hour).timestamp() for hour in (0, 24, 25, 72)]
    np.testing.assert_array_equal(limit.series.values, [60, np.nan, 50])
    assert (limit.from_s, limit.until_s) == (-np.inf, np.inf)
    assert (order.source, order.series.values.tolist()) == (None, [40])
    assert (order.from_s, order.until_s) == (at(20).timestamp(), at(22).timestamp())
    # The digest must still name the same file, or a restart would void an operator's limit.
    limits = state.forecasts["limit"]
    assert limits.with_given(limit.series, limit.source, evening_s).digest == limits.digest


def test_a_newer_format_is_refused_and_left_alone(path):
    with closing(sqlite3.connect(path)) as db:
        db.execute("PRAGMA user_version = 3")
    before = path.read_bytes()
    with pytest.raises(StoreError, match="format version 3"):
        Store(path, "sample")
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"not a database" * 100,
        lambda data: data[:5000],
        lambda data: data[:4096] + bytes(len(data) - 4096),
        lambda data: data.replace(b"1800.0", b"1900.0"),
    ],
    ids=["overwritten", "cut", "zeroed", "one digit"],
)
def test_a_damaged_file_is_refused_and_left_alone(path, damage):
    path.write_bytes(damaged := damage(path.read_bytes()))
    with pytest.raises(StoreError, match="is damaged"), closing(Store(path, "sample")) as store:
        store.load()
    assert path.read_bytes() == damaged


def test_another_program_s_database_is_refused(tmp_path):
    with closing(sqlite3.connect(tmp_path / "db")) as db:
        db.execute("CREATE TABLE photos (name)")
    with pytest.raises(StoreError, match="not a valleyfill store"):
        Store(tmp_path / "db", "sample")


def test_plans_for_other_inputs_are_refused(path):
    with (
        closing(Store(path, "tomorrow")) as store,
        pytest.raises(StoreError, match="holds plans for sample, not for tomorrow"),
    ):
        store.load()


def test_a_second_server_is_refused(path):
    with closing(Store(path, "sample")), pytest.raises(StoreError, match="in use"):
        Store(path, "sample")


@pytest.mark.parametrize(("flag_kw", "in_use_kw"), [(100, 50), (30, 30), (200, 200)])
def test_an_operator_s_limit_stands_through_a_restart_unless_the_flag_has_changed(
    flag_kw, in_use_kw
):
    now_s = at(18).timestamp()
    before = transformer(now_s, valley(limit_kw=100))
    before.set_ordered(
        {"limit": (Series(np.array([0, 2 * now_s]), np.array([50.0])), np.inf)}, now_s
    )
    with closing(Store(":memory:", "live")) as store:
        store.save(before.unsaved())
        after = transformer(now_s, valley(limit_kw=flag_kw), store.load())
    assert after.outlook.limit_kw[0] == in_use_kw


def fill_disk(store):
    store._db.execute("PRAGMA max_page_count = 1")  # SQLite raises that to the present size.


def test_a_full_disk_commits_nothing_and_loses_nothing(path):
    evs = {
        str(n): EvRecord(Declaration(str(n), 1), 0, Offer(str(n), 1, 8, Verdict.GRANTED))
        for n in range(99)
    }
    with closing(Store(path, "sample")) as store:
        fill_disk(store)
        with pytest.raises(StoreError, match="full"):
            store.save(State(8, evs=evs))
    with closing(Store(path, "sample")) as store:
        assert (store.load().issued, len(store.load().evs)) == (7, 1)


async def test_no_plan_is_announced_while_the_disk_is_full(tmp_path):
    clock, store = clock_from(18), Store(tmp_path / "db", "live")
    fill_disk(store)
    async with (
        serving(clock, store=store) as (driver, address),
        connect(address, clock=clock) as gateway,
    ):
        evs = [gateway.plug_in(request(f"ev{n}")) for n in range(40)]
        await until(driver, lambda: "store" in driver.faults)
        (session,) = driver.transformer.roster.sessions.values()
        assert len(session.offers) == 40
        assert driver.transformer.view(session, clock()).offers == ()
        store._db.execute("PRAGMA max_page_count = 1000")
        assert {(await ev.plan()).status for ev in evs} == {Status.SCHEDULED}
    assert (len(store.load().evs), driver.faults) == (40, {})


async def test_a_start_stands_through_a_restart_and_is_counted_once(tmp_path):
    evening, night = clock_from(18), clock_from(23)
    with closing(Store(tmp_path / "db", "live")) as store:
        async with (
            serving(evening, store=store) as (_, address),
            connect(address, clock=evening) as gateway,
        ):
            await gateway.plug_in(request()).plan()
    with closing(Store(tmp_path / "db", "live")) as store:
        async with serving(night, store=store) as (driver, address):
            evs = driver.transformer.roster.evs
            assert evs["a"].start_s == at(26).timestamp()
            async with connect(address, clock=night) as gateway:
                assert (await gateway.plug_in(request()).plan()).start == at(26)
    assert list(evs) == ["a"]


def test_sqlite_is_told_to_sync_through_the_drives_cache(tmp_path):
    """Only macOS acts on `fullfsync`, but every SQLite keeps the setting."""
    store = Store(tmp_path / "store.sqlite", "a test")
    settings = store._db.execute("SELECT * FROM pragma_fullfsync, pragma_synchronous").fetchone()
    store.close()
    assert settings == (1, 2)
