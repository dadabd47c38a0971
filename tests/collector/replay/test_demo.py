"""The demo's sparse past gives the audit the true outcomes."""

from random import Random

from idlecast.collector.replay import demo
from idlecast.fleet.audit import Audit
from idlecast.fleet.tally import Tally
from idlecast.models.forecaster import Forecaster
from idlecast.models.history import IDLE
from idlecast.protocol.messages import FORECAST_LIFE_S

NOW_S = 1_800_000_000


def test_a_past_promise_counts_as_kept_only_if_the_host_stayed_idle(monkeypatch):
    verdicts = []

    def note_verdict(tally, horizon_s, end_s, chance, kept, foreseen_share):
        verdicts.append((horizon_s, int(end_s), kept))

    monkeypatch.setattr(Tally, "add", note_verdict)
    laptop = next(host for host in demo._hosts(NOW_S) if host.id == "demo-laptop-1")
    audit = Audit(Random(1))
    for event in laptop.events(Forecaster(load_model="nws"), demo._past_origins(laptop.history, NOW_S)):
        laptop.advance(event, FORECAST_LIFE_S, NOW_S, clock=None)
        audit.saw_forecast(laptop.forecast, NOW_S)

    assert {kept for _, _, kept in verdicts} == {True, False}
    for horizon_s, end_s, kept in verdicts:
        assert kept == (laptop.history.seconds_in(IDLE, end_s - horizon_s, end_s) == horizon_s)
