"""The real `serve` keeps the limit as its files, its flags and its operator change it."""

import numpy as np

from tests.app.online.rig import all_granted, daily, drawn_kw, during, plans_of, plug_in
from tests.street import at

BASE = {0: 120, 2: 10, 3: 120}


async def test_plans_move_when_the_limit_was_cut_while_either_side_was_away(rig):
    def within(limit_kw):
        return lambda plans: all_granted(plans) and all(daily(BASE) + drawn_kw(plans) <= limit_kw)

    rig.write("base.csv", BASE)
    rig.write("limit.csv", {0: 200, 2: 200, 3: 200})
    flags, state_file = ("--limit-kw", "limit.csv", "--state", "state"), rig.folder / "gateway.json"
    server = await rig.serve(*flags)
    async with rig.connect(state_file=state_file) as gateway:
        evs = plug_in(gateway, 8)
        assert {plan.start for plan in await plans_of(evs)} == {at(26)}
        await server.kill()
        rig.write("limit.csv", cut := {0: 200, 2: 30, 3: 200})
        server = await rig.serve(*flags)
        plans = await plans_of(evs, within(daily(cut)))

    start = max(plan.start for plan in plans if plan.start != at(26))
    hour = (start - at(0)).total_seconds() / 3600
    await rig.order_limit(120, hour, until=hour + 1)
    await server.says("break the limit")
    gateway = await rig.gateway(state_file=state_file)
    limit_kw = np.where(during(hour, hour + 1), 120, daily(cut))
    assert not within(limit_kw)(plans)
    await plans_of([gateway.evs[plan.ev_id] for plan in plans], within(limit_kw))


async def test_an_operator_s_limit_holds_from_its_start_to_its_end_and_the_log_names_it(rig):
    rig.write("base.csv", {0: 20, 12: 20})
    rig.write("limit.csv", {0: 100, 12: 100})
    server = await rig.serve("--limit-kw", "limit.csv")
    await server.says(r"the limit in force: 100 kW, from .*limit\.csv")
    await rig.order_limit(500, 24)
    await rig.order_limit(70, 18, until=20)
    await server.says("the limit in force: 70 kW until 2025-01-14 20:00.*, from an operator")

    gateway = await rig.gateway()
    hours = {19: 70, 20: 100, 24: 500}
    evs = [ev for h in hours for ev in plug_in(gateway, 50, f"{h}-", plug_in=h, deadline=h + 1)]
    load_kw = 20 + drawn_kw(plan for plan in await plans_of(evs) if plan.start)
    for hour, limit_kw in hours.items():
        assert limit_kw - 11 < load_kw[during(hour, hour + 1)].max() <= limit_kw


async def test_an_operator_s_limit_outlasts_a_touch_of_the_file_but_not_a_change(rig):
    rig.write("base.csv", {0: 20, 12: 20})
    rig.write("limit.csv", {0: 150, 12: 150})
    server = await rig.serve("--limit-kw", "limit.csv")
    await rig.order_limit(72, 18)
    await server.says("the limit in force: 72 kW, from an operator")

    # A touch is not logged. The bad base file shows when the files have been read again.
    (rig.folder / "limit.csv").touch()
    (rig.folder / "base.csv").write_text("")
    await server.says("kept the last good base")
    evs = plug_in(await rig.gateway(), 12, plug_in=20, deadline=21)
    plans = await plans_of(evs)
    assert 20 + drawn_kw(plan for plan in plans if plan.start).max() == 64

    rig.write("limit.csv", {0: 160, 12: 160})
    await server.says(r"the limit in force: 160 kW, from .*limit\.csv")
    await plans_of(evs, all_granted)


async def test_the_last_good_base_load_outlasts_a_cut_file_and_a_restart_on_an_empty_one(rig):
    base, path = {0: 145.0, 2: 40.0, 6: 145.0}, rig.folder / "base.csv"
    rows = ((at(18 + n / 12).isoformat(), daily(base)[30 * n]) for n in range(288))
    path.write_text(whole := "time,kw\n" + "".join(f"{time},{kw}\n" for time, kw in rows))
    flags = "--limit-kw", 150, "--state", "state"
    server, gateway = await rig.serve(*flags), await rig.gateway()

    path.write_text("\n".join(whole.splitlines()[:25]).removesuffix("45.0"))
    await server.says("kept the last good base forecast: .*cut off")
    evs = plug_in(gateway, 9)
    assert max(daily(base) + drawn_kw(await plans_of(evs, all_granted))) <= 150

    await server.kill()
    path.write_text("")
    server = await rig.serve(*flags)
    await server.says("kept the last good base forecast")
    evs += plug_in(gateway, 9, "later")
    assert max(daily(base) + drawn_kw(await plans_of(evs, all_granted))) <= 150
