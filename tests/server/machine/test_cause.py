"""Whom a live negotiation wakes."""

import pytest

from tests.server.machine.test_live import Evening, dip
from tests.street import request, valley
from valleyfill_client import Status
from valleyfill_server.machine import cause
from valleyfill_server.machine.outcome import Outcome

FLEET = 20


@pytest.fixture
def crowded(monkeypatch):
    monkeypatch.setattr(cause, "CIRCLE", 3)
    street = Evening()
    for number in range(FLEET):
        street.plug_in(request(f"ev{number}", plug_in=20))
    street.wait()
    return street


def took_part(street):
    return street.transformer.outcome.rounds[-1].placed


def test_a_fleet_that_comes_at_once_is_planned_at_once(crowded):
    assert (crowded.transformer.agenda.negotiations, took_part(crowded)) == (1, FLEET)


def test_one_arrival_wakes_only_a_few(crowded):
    assert crowded.arrive().status == Status.SCHEDULED
    assert took_part(crowded) == 1 + 3


def test_a_new_forecast_wakes_everybody(crowded):
    crowded.forecast(base=dip(22, 24))
    assert took_part(crowded) == FLEET


def test_one_that_was_refused_starts_no_search_until_room_is_freed():
    street = Evening(forecast=valley(limit_kw=12))
    street.arrive("first")
    assert street.arrive("second").status == Status.UNPLACED
    street.transformer.news.clear()
    street.wait(20)
    retries = [news for news in street.transformer.news if isinstance(news, Outcome)]
    assert {len(outcome.rounds) for outcome in retries} == {1}
    street.unplug("first")
    street.wait()
    assert street.plan("second").status == Status.SCHEDULED
