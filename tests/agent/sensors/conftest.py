import sys

import pytest

from idlecast.agent.sensors import runner
from tests.support.linux_tree import LinuxTree


@pytest.fixture(autouse=True)
def patient(monkeypatch):
    """A loaded test machine must not make a sensor late."""
    monkeypatch.setattr(runner, "TIMEOUT_S", 60)


@pytest.fixture
def tree(tmp_path):
    if sys.platform != "linux":
        pytest.skip("reads Linux's own files")
    return LinuxTree(tmp_path)
