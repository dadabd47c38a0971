import pytest

from tests.collector.support import Bench, publisher, serving


@pytest.fixture
def bench(request, tmp_path):
    """Its settings are the test's indirect parameter."""
    bench = Bench(tmp_path, **getattr(request, "param", {}))
    yield bench
    bench.writer.close()


@pytest.fixture
def collector(mosquitto, tmp_path):
    """A whole collector; `send` publishes to it."""
    with serving(tmp_path, mosquitto.access) as collector, publisher(mosquitto.access) as hosts:
        collector.send = hosts.send
        yield collector
