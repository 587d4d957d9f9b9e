"""A live transformer follows its synthetic network files."""

from contextlib import closing, contextmanager

import pytest

from tests.street import at, transformer
from valleyfill.case import Sources
from valleyfill.errors import InputError
from valleyfill.online.reloading import Reloader
from valleyfill.online.wholeness import sign_of_a_cut_network
from valleyfill_core.grid import Grid
from valleyfill_server.driver import Driver
from valleyfill_server.store import Store

SITE = """voltage_v = 230
[circuits.main]
amps = 63
[circuits.garage]
parent = "main"
base = "garage.csv"
amps = 160
[wiring]
"g-*" = { circuit = "garage" }
"""
NOW_S = at(18).timestamp()


def load(*kw):
    row = ",".join(map(str, kw))
    return f"time,{'kw' if len(kw) == 1 else 'l1_kw,l2_kw,l3_kw'}\n00:00,{row}\n12:00,{row}\n"


@pytest.fixture
def folder(tmp_path):
    for name, text in ("n.toml", SITE), ("base.csv", load(1, 2, 30)), ("garage.csv", load(3)):
        (tmp_path / name).write_text(text)
    return tmp_path


@contextmanager
def server(folder, network="n.toml"):
    """Gives its driver, and a function that writes a file, polls, and tells what is in force."""
    sources = Sources(files={"base": folder / "base.csv"}, network=network and folder / network)
    with closing(Store(folder / "store", "test")) as store:
        state = store.load()
        reloader = Reloader(sources, Grid(int(NOW_S), 900, 192), state.forecasts, state.networks)
        driver = Driver(transformer(NOW_S, reloader.forecast, state), store, lambda: NOW_S)
        reloader.begin(driver)
        driver.turn()

        async def after(name=None, text=None, polls=2):
            if name:
                (folder / name).write_text(text)
            for _ in range(polls):
                await reloader.poll(driver)
                driver.turn()
            outlook = driver.transformer.outlook
            loads = (outlook.own_kw[name][0].round(6).tolist() for name in ("main", "garage"))
            return outlook.network.circuits["garage"].amps, *loads

        yield driver, after


async def test_each_file_is_reloaded_and_has_its_own_last_good_version(folder):
    with server(folder) as (driver, after):
        ledger = driver.transformer.ledger
        assert await after("n.toml", SITE + "# A remark.\n") == (160, [1, 2, 30], [1, 1, 1])
        assert driver.transformer.ledger is ledger, "nothing has changed"
        assert (await after("n.toml", SITE.replace("160", "20"), polls=1))[0] == 160
        assert (await after(polls=1))[0] == 20
        assert await after("base.csv", load(30, 2, 10)) == (20, [30, 2, 10], [1, 1, 1])
        assert (await after("base.csv", load(30, 2, 10)[:-2]))[1] == [30, 2, 10]
        assert "cut off" in driver.faults["base"]
        assert (await after("base.csv", load(9)))[1] == [3, 3, 3]

        assert (await after("n.toml", SITE.replace("160", "-1")))[0] == 20
        assert "circuits.garage.amps" in driver.faults["network"]
        assert await after("garage.csv", load(4, 0, 0)) == (20, [3, 3, 3], [4, 0, 0])
        await after("garage.csv", "time,kw\n")
        assert await after("n.toml", SITE) == (160, [3, 3, 3], [4, 0, 0])
        assert "garage.csv" in driver.faults["network"]

        moved = SITE.replace("garage.csv", "new.csv").replace("160", "25")
        assert (await after("n.toml", moved, polls=3))[0] == 160
        assert "new.csv" in driver.faults["network"]
        assert await after("new.csv", load(6)) == (25, [3, 3, 3], [2, 2, 2])
        assert driver.faults == {}


async def test_a_restart_with_broken_files_starts_on_the_last_good_ones(folder):
    with server(folder) as (_, after):
        good = await after("n.toml", SITE.replace("160", "20"))
    (folder / "n.toml").write_text(SITE[: SITE.index("amps = 160")])
    (folder / "garage.csv").unlink()
    (folder / "base.csv").write_text("time,kw\n")
    for _ in range(2):
        with server(folder) as (driver, after):
            assert await after() == good == (20, [1, 2, 30], [1, 1, 1])
            assert "cut off" in driver.faults["network"]
    with server(folder, network=None):
        pass
    with pytest.raises(InputError, match=r"garage\.csv"), server(folder):
        pass


def test_a_cut_is_noticed_wherever_it_leaves_valid_toml():
    edited = SITE.replace("63", "50")
    for end in "amps = 16", "amps = 160\n", "[wiring]\n", '"garage.csv"':
        for text in SITE, edited:
            assert sign_of_a_cut_network(text[: text.index(end) + len(end)], SITE)
    assert sign_of_a_cut_network(edited + '"new" = { phases = "L1" }\n', SITE + "# end\n")
    smaller = SITE[: SITE.index("[wiring]")] + "# end"
    for whole in edited, edited.rstrip(), SITE.replace("amps = 63\n", ""), smaller:
        assert sign_of_a_cut_network(whole, SITE) is None
