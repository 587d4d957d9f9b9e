"""Which rewritten files a live server takes, and which it takes for cut off."""

import pytest

from tests.street import MIDNIGHT_S, transformer
from valleyfill.case import Sources
from valleyfill.online.reloading import Reloader
from valleyfill_core.grid import Grid
from valleyfill_server.driver import Driver


def table(rows=288, first=0, kw=145.0):
    times_s = (MIDNIGHT_S + 900 * slot for slot in range(first, first + rows))
    return "time,kw\n" + "".join(f"{time_s},{kw + time_s % 7}\n" for time_s in times_s)


def daily(hours, kw=145):
    return "time,kw\n" + "".join(f"{hour:02}:00,{kw + hour}\n" for hour in range(hours))


@pytest.mark.parametrize(
    ("old", "new", "taken"),
    [
        pytest.param(table(), table(24)[:-5], False, id="in mid-number"),
        pytest.param(table(), table(200, 4, 150)[:-4], False, id="new values, in mid-number"),
        pytest.param(table(), table(kw=150)[:-2], False, id="in the last number"),
        pytest.param(table(), table(kw=150)[:-4], False, id="before the last number"),
        pytest.param(table()[:-1], table(200, 4, 150)[:-4], False, id="never had a line break"),
        *(
            pytest.param(table(), table()[:end], False, id=f"at byte {end}")
            for end in range(len(table(3)))
        ),
        pytest.param(table(), table(200), False, id="at a line's end"),
        pytest.param(table(), table(24, 4, 150), False, id="new values, under a day"),
        pytest.param(daily(24), daily(5), False, id="a daily profile"),
        pytest.param(table(), table(kw=150)[:-1], True, id="whole, with no line break"),
        pytest.param(table(), table(96, kw=150), True, id="whole, and one day"),
        pytest.param(table(40), table(20, 20, 150), True, id="shrinking to a fixed end"),
        pytest.param(table(), daily(24), True, id="another kind"),
    ],
)
async def test_only_a_whole_file_replaces_the_last_good_one(tmp_path, old, new, taken):
    path = tmp_path / "base.csv"
    path.write_text(old)
    reloader = Reloader(Sources(files={"base": path}), Grid(MIDNIGHT_S, 900, 192), {})
    driver = Driver(transformer(MIDNIGHT_S, reloader.forecast), clock=lambda: MIDNIGHT_S)
    before_kw = driver.transformer.outlook.base_kw
    path.write_text(new)
    reloader._loaded["base"] = None  # The two writes may share a time stamp.
    for _ in range(2):
        await reloader.poll(driver)
    changed = (driver.transformer.outlook.base_kw != before_kw).any()
    assert (changed, "base" not in driver.faults) == (taken, taken)
