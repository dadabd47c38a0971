import pytest

from idlecast.collector.replay.synthetic import synthetic_history
from idlecast.models.history import HOUR, WEEK
from tests.models.hosts import START


@pytest.fixture(scope="session")
def office():
    return synthetic_history("office", 3, START, START + 26 * WEEK, -5 * HOUR)
