import shutil
from contextlib import closing
from pathlib import Path

import numpy as np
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


def test_the_meters_histories_in_a_store_of_format_2_open_whole(tmp_path):
    with closing(Store(shutil.copy(SAMPLE, tmp_path), "sample")) as store:
        histories = store.load().histories
    site, garage = histories[""], histories["garage"]
    assert (site.end_s, garage.end_s) == (at(17.5).timestamp(), at(18).timestamp())
    np.testing.assert_equal(site.loads_kw, [[1.5, -2, 3], [np.nan] * 3, [4, 5, 6]])
    np.testing.assert_equal(site.errors_kw, [0.25, np.nan, -1])
    np.testing.assert_equal((garage.loads_kw, garage.errors_kw), ([[7]], [np.nan]))
