import pytest

from tests.support.processes import Process


@pytest.fixture(params=["embedded", "mosquitto"])
def collector(request, tmp_path):
    """A collector process, on its own broker and then on Mosquitto."""
    where = ["--mqtt-port", 0]
    if request.param == "mosquitto":
        where = ["--broker", request.getfixturevalue("mosquitto").access.url]
    with Process("collector", *where, "--http-port", 0, data_dir=tmp_path / "collector") as process:
        yield process
