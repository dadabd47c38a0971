"""Nothing that a release offered has gone. This needs no git history."""

import re

import pytest
from packaging.version import parse as parse_version

from tests.compatibility.surface import broken_promises, observe, recorded_path
from tests.compatibility.versions import CURRENT, RELEASES, released


def recorded(name):
    return set(recorded_path(name).read_text().splitlines())


def test_this_tree_is_later_than_every_release():
    """pip keeps what is installed unless the version is higher."""
    assert [name for name in RELEASES if parse_version(name) >= parse_version(CURRENT.number)] == []


def test_the_changelog_has_this_version_and_then_every_release():
    headings = re.findall(r"^## (.*)", (CURRENT.source / "CHANGELOG.md").read_text(), re.M)
    assert headings == [CURRENT.number, *reversed(RELEASES)]


def test_every_released_name_is_still_there(tmp_path):
    observed = observe(CURRENT, tmp_path)
    for name in RELEASES:
        broken = broken_promises(recorded(name), observed)
        assert not broken, "\n".join([f"programs written for {name} would break:", *broken])


@pytest.mark.released_code
@pytest.mark.parametrize("name", RELEASES)
def test_the_record_is_what_the_release_offers(tmp_path, name):
    """So a failing test cannot be silenced by deleting a line of the record."""
    assert observe(released(name), tmp_path) == recorded(name)


@pytest.mark.parametrize(
    ("observed", "broken"),
    [
        ({"pick: --json", "pick: requires --duration", "pick: --tag", "hold: requires HOST"}, []),
        ({"pick: --json"}, []),
        ({"pick: requires --duration"}, ["gone: pick: --json"]),
        ({"pick: --json", "pick: requires --tag"}, ["new: pick: requires --tag"]),
    ],
    ids=["additions", "a requirement dropped", "a removal", "a new requirement"],
)
def test_only_removals_and_new_requirements_break_a_promise(observed, broken):
    assert broken_promises({"pick: --json", "pick: requires --duration"}, observed) == broken
