"""A host that tells which orders its chargers have taken."""

from tests.site import AMP_KW, Site, amps, car
from tests.street import at


def confirm(site, ev_id, profile=None):
    profile = site.plan(ev_id).profile if profile is None else profile
    taken = [(time.timestamp(), round(kw * 1000)) for time, kw in profile]
    site.gateway.confirm(ev_id, taken, site.now_s)


def one_car_at_16_amps_and_another_coming():
    site = Site(20 * AMP_KW)
    site.arrive(car("a"))
    confirm(site, "a")
    site.arrive(car("b"))
    return site


def test_room_goes_to_another_only_once_the_charger_has_taken_less():
    site = one_car_at_16_amps_and_another_coming()
    assert [amps(site.plan(ev_id), site.hour) for ev_id in "ab"] == [10, 0]
    confirm(site, "a")
    assert [amps(plan, site.hour) for plan in site.wait(site.hour + 1e-4)] == [10, 10]


def test_a_charger_that_never_takes_less_is_counted_at_what_it_may_draw():
    site = one_car_at_16_amps_and_another_coming()
    negotiations = site.transformer.agenda.negotiations
    assert site.wait(18.2)[1].profile == ()
    assert site.transformer.agenda.negotiations <= negotiations + 2
    confirm(site, "a")
    assert sum(amps(plan, 18.21) for plan in site.wait(18.21)) == 20


def test_a_default_current_is_counted_until_the_first_profile_is_taken():
    site = Site(20 * AMP_KW)
    site.plug_in(car("a", plug_in=20))
    confirm(site, "a", [(at(18), 6 * AMP_KW), (at(60), 0)])
    site.wait(18.01)
    assert amps(site.arrive(car("b"))[1], 18.1) == 14
    confirm(site, "a")
    assert amps(site.wait(18.05)[1], 18.1) == 16


def test_to_confirm_the_same_again_is_no_news():
    site = one_car_at_16_amps_and_another_coming()
    for profile in ([(at(18), 16 * AMP_KW), (at(60), 0)], None):
        confirm(site, "a", profile)
        site.gateway.take_changed()
        confirm(site, "a", profile)
        assert not site.gateway.take_changed()
