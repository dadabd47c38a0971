import pytest

from idlecast.fleet import events
from idlecast.fleet.events import EventSource
from idlecast.fleet.view import Staleness
from idlecast.models.forecast import Now
from idlecast.protocol.standing import Standing
from tests.collector.support import NOW, status
from tests.fleet.views import feed, view_of
from tests.support.messages import sample_forecast


@pytest.fixture
def view():
    return view_of(sample_forecast("a", NOW - 300), Standing(host="a", name="lab-1"))


@pytest.fixture
def watch(view):
    return EventSource(view).watch(timeout_s=0)


def told(watch):
    return [(event.host, event.status, event.state, event.was_on_offer) for event in watch]


def in_state(state, since):
    return sample_forecast("a", NOW, now=Now(state, since, 50, 4, None))


def test_only_changes_are_told_and_a_blip_is_never_merged_away(view, watch):
    feed(view, sample_forecast("a", NOW - 299, now=Now("idle", NOW - 900, 1, 4, None)))
    assert told(watch) == []
    feed(view, in_state("busy", NOW), in_state("idle", NOW), status("lost", "a"))
    assert told(watch) == [
        ("a", "online", "busy", True),
        ("a", "online", "idle", False),
        ("a", "lost", "unknown", True),
    ]


def test_a_break_whose_own_message_was_lost_is_told_too(view, watch):
    feed(view, in_state("idle", NOW - 10))
    assert told(watch) == [("a", "online", "unknown", True), ("a", "online", "idle", False)]


def test_an_expiry_is_told_even_if_a_new_forecast_comes_before_anyone_looks(view, watch):
    view.now += 400
    feed(view, sample_forecast("a", view.now, now=Now("idle", NOW - 900, 1, 4, None)))
    assert [event.status for event in watch] == ["expired", "online"]
    view.now += 700
    (event,) = watch
    assert (event.status, event.name, event.on_offer, event.time) == ("expired", "lab-1", False, view.now)


def test_holds_newcomers_and_removals(view, watch):
    feed(view, Standing(host="a", held=True), Standing(host="a"))
    view.drop_host("a")
    feed(view, sample_forecast("takes-its-row", NOW))
    assert [(event.kind, event.host, event.on_offer, event.was_on_offer) for event in watch] == [
        ("host", "a", False, True),
        ("host", "a", True, False),
        ("removed", "a", False, True),
        ("host", "takes-its-row", True, False),
    ]


def test_a_reader_that_falls_behind_is_told_so_and_holds_up_no_other(view, monkeypatch):
    monkeypatch.setattr(events, "MAX_WAITING_EVENTS", 3)
    source = EventSource(view)
    slow, quick = source.watch(0), source.watch(0)
    for number in range(10):
        feed(view, sample_forecast(f"h{number}", NOW))
        assert [event.host for event in quick] == [f"h{number}"]
    assert [event.missed or event.host for event in slow] == [7, "h7", "h8", "h9"]


def test_a_view_that_is_cut_off_says_so_also_to_a_new_reader(view):
    source = EventSource(view)
    first = source.watch(0)
    view.staleness = lambda: Staleness("no broker", 30)
    second = source.watch(0)
    view.staleness = lambda: None
    view.now += 1
    for watch in (first, second):
        assert [(event.kind, event.reason) for event in watch] == [("stale", "no broker"), ("live", None)]


def test_changes_while_nobody_watches_are_not_told_later(view):
    source = EventSource(view)
    source.watch().close()
    feed(view, status("lost", "a"), sample_forecast("b", NOW))
    assert view.observer is None and list(source.watch(0)) == []
