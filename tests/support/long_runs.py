"""For tests that take an agent through weeks of samples."""

from idlecast.agent import agent
from idlecast.agent.sensors.runner import SensorRunner
from idlecast.models.history import HOUR


def make_samples_cheap(monkeypatch):
    """Asks the fake sensors without a thread, and saves hourly rather than every few minutes. Changes save at once."""
    monkeypatch.setattr(SensorRunner, "ask", lambda _, sensors: {name: ask() for name, ask in sensors.items()})
    monkeypatch.setattr(agent, "CHECKPOINT_EVERY_S", HOUR)
