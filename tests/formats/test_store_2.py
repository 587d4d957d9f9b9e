import shutil
from contextlib import closing
from pathlib import Path

import pytest

from tests.street import at
from valleyfill_protos.messages import Terms
from valleyfill_server.store import Store

SAMPLE = Path(__file__).with_name("store-2.sqlite")


def test_the_throttled_evs_in_a_store_of_format_2_open_whole(tmp_path):
    with closing(Store(shutil.copy(SAMPLE, tmp_path), "sample")) as store:
        evs = store.load().evs
    running, offered = evs["throttled"], evs["offered"]
    assert running.acknowledged and running.declared.throttle == Terms(
        1380, 230, 20_000, 0, 2, 3000
    )
    assert running.declared.shape_w[0] == 3680 and 0 in running.declared.shape_w
    assert not offered.acknowledged and offered.declared.shape_w == ()
    ((start_s, shape_w),) = offered.possible_charges()
    assert start_s == at(26).timestamp() and sum(shape_w) / 4 == pytest.approx(5000, abs=5)
