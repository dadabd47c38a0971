import pytest

from tests.compatibility.versions import RELEASES, released


@pytest.fixture(scope="module", params=RELEASES)
def release(request):
    return released(request.param)
