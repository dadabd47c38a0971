import pytest

from idlecast.collector.broker.embedded import EmbeddedBroker
from idlecast.collector.broker.nats_config import Listener
from tests.support.brokers import Mosquitto


@pytest.fixture
def nats(tmp_path_factory):
    with EmbeddedBroker(tmp_path_factory.mktemp("nats"), Listener()) as broker:
        yield broker


@pytest.fixture
def mosquitto(tmp_path_factory):
    with Mosquitto(tmp_path_factory.mktemp("mosquitto")) as broker:
        yield broker


@pytest.fixture(params=["nats", "mosquitto"])
def broker(request):
    """Each real broker in turn; `access` reaches it."""
    return request.getfixturevalue(request.param)
