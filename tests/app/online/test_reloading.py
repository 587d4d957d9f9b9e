from tests.street import at, transformer
from valleyfill.case import Sources
from valleyfill.online.reloading import Reloader
from valleyfill_core.grid import Grid
from valleyfill_server.driver import Driver


async def test_a_changed_file_is_loaded_and_a_bad_one_leaves_the_last_good(tmp_path):
    path, now_s = tmp_path / "base.csv", at(18).timestamp()
    path.write_text("time,kw\n00:00,10\n12:00,20\n")
    reloader = Reloader(Sources(files={"base": path}), Grid(int(now_s), 900, 192), {})
    driver = Driver(transformer(now_s, reloader.forecast), clock=lambda: now_s)

    async def base_kw_after(polls):
        for _ in range(polls):
            await reloader.poll(driver)
        return driver.transformer.outlook.base_kw[0]

    assert await base_kw_after(2) == 20
    path.write_text("time,kw\n00:00,10\n12:00,300\n")
    assert await base_kw_after(1) == 20, "it may still be half written"
    assert await base_kw_after(1) == 300

    for spoil in (lambda: path.write_text("time,kw\n"), path.unlink):
        spoil()
        assert await base_kw_after(2) == 300
        assert "base.csv" in driver.faults["base"]

    path.write_text("time,kw\n00:00,10\n12:00,40\n")
    assert (await base_kw_after(2), driver.faults) == (40, {})
