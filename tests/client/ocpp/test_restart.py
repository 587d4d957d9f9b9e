"""Running transactions outlast the bridge."""

import json
import shutil
import threading
from dataclasses import replace
from pathlib import Path

import pytest

from tests.client.ocpp.chargers import Charger16, Charger201
from tests.client.ocpp.rig import VALLEY
from valleyfill_client import StateFileError
from valleyfill_client.ocpp.store import Store
from valleyfill_client.ocpp.supply import Supply
from valleyfill_client.ocpp.transaction import Transaction
from valleyfill_client.runtime import json_file

SAMPLE = Path(__file__).with_name("transactions-v1.json")


async def test_the_start_is_kept_sent_again_and_counted_once(rig, charger, plug_in, tmp_path):
    await rig.bridge(tmp_path)
    transaction = await plug_in(charger)
    await charger.profile()
    await charger.boot()
    await charger.profile()  # By now the answer to the first is stored.
    rig.set_clock(23)
    await rig.bridge(tmp_path, power_kw=3.68)
    await charger.connect(rig.address)
    await charger.boot()
    again = await charger.profile()
    assert (again.transaction, again.start, again.limit) == (transaction, VALLEY, (16, "A", 3))
    assert {ev_id: ev.start_s for ev_id, ev in rig.evs.items()} == {"cp/1": VALLEY.timestamp()}
    await charger.stop(transaction)
    await rig.until(lambda: not rig.evs)
    rig.store.flush()
    assert not Store(tmp_path / "transactions.json").transactions


async def test_without_state_a_running_charge_is_left_to_its_profile(rig, charger, plug_in):
    await rig.bridge()
    transaction = await plug_in(charger)
    await charger.profile()
    await rig.bridge()
    await charger.connect(rig.address)
    await charger.meter(transaction, 0, 0)
    assert not rig.gateway.evs
    assert rig.evs["cp/1"].start_s == VALLEY.timestamp()
    await charger.stop(transaction)


async def test_what_only_one_of_the_two_files_knows_is_dropped(rig, new_charger, plug_in, tmp_path):
    await rig.bridge(tmp_path)
    for version in (Charger16, Charger201):
        await plug_in(charger := await new_charger(version, version.protocol))
        await charger.profile()
    await rig.bridges.aclose()
    shutil.copy(SAMPLE, tmp_path / "transactions.json")
    await rig.bridge(tmp_path)
    assert not rig.store.transactions
    await rig.until(lambda: not rig.evs)


def test_format_1_can_be_read():
    assert Store(SAMPLE).transactions == {
        "garage/1": Transaction(
            "garage", 1, 70123, 1736877600.0, 500.0, Supply(11.04, 3, 230.0), 1736906400
        ),
        "depot/2": Transaction(
            "depot", 2, "f3a1", 1736877660.0, None, Supply(50.0, None, 230.0), 1736877780
        ),
    }


def test_format_2_can_be_read():
    supply = Supply(11.04, 3, 230.0)
    assert Store(SAMPLE.with_name("transactions-v2.json")).transactions == {
        "garage/1": Transaction(
            "garage", 1, 70123, 1736877600.0, 500.0, supply, 1736906400, "card", True, 1000.0, -2.5
        )
    }


def test_changes_made_during_a_write_share_the_next_and_hold_up_nobody(tmp_path, monkeypatch):
    disk, writes, write = threading.Event(), [], json_file.replace
    monkeypatch.setattr(json_file, "replace", lambda *a: writes.append((disk.wait(30), write(*a))))
    store = Store(path := Path(shutil.copy(SAMPLE, tmp_path)))
    for n in range(500):
        store.put(replace(store.transactions["garage/1"], charger_id=f"c{n}"))
    assert not writes
    disk.set()
    store.flush()
    assert len(writes) <= 2
    assert Store(path).transactions == store.transactions


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 3', "newer format 3"),
        ("valleyfill-ocpp", "something-else", "damaged"),
        ("]", "", "damaged"),
        ("1736906400", '"soon"', "damaged"),
        ('"phases": 3', '"phases": 0', "damaged"),
        ('"connector": 1,', "", "damaged"),
    ],
)
def test_a_newer_or_damaged_file_is_refused(tmp_path, old, new, message):
    path = tmp_path / "transactions.json"
    path.write_text(SAMPLE.read_text().replace(old, new))
    with pytest.raises(StateFileError, match=message):
        Store(path)


def test_a_failed_write_is_logged_and_keeps_the_last_file(tmp_path, caplog):
    path = Path(shutil.copy(SAMPLE, tmp_path))
    path.with_suffix(".json.new").mkdir()
    store = Store(path)
    store.remove(store.transactions["garage/1"])
    store.flush()
    assert "cannot write" in caplog.text
    assert len(json.loads(path.read_text())["transactions"]) == 2
