"""A new format is one file in formats/, and the order of detection is stated."""

import shutil
import subprocess
import sys

import pytest

from idlecast.collector.traces.formats import all_formats
from tests.support.processes import environment
from tests.support.shared import ROOT

NEW_FORMAT = """
from idlecast.collector.traces.formats.contract import TraceFormat, has_line
from idlecast.collector.traces.rows import STATE_CHANGE, TraceEvent, batch_events
from idlecast.models.history import BUSY, IDLE


def _events(file):
    for line, text in enumerate(file.lines(), 1):
        time, word = text.split(" door ")
        yield TraceEvent(line, file.default_host, time, STATE_CHANGE, IDLE if word == "locked" else BUSY)


DOOR = TraceFormat(
    name="door",
    detection_order={order},
    detect=has_line(".* door (locked|opened)"),
    read=lambda file: batch_events(file, _events(file)),
)
"""


@pytest.fixture
def convert_with_new_format(tmp_path, save):
    """Runs the real command on a copy of the source that has the one more file."""
    source = tmp_path / "idlecast"
    for package in ("cli", "collector"):
        shutil.copytree(ROOT / package, source / package)
    trace = save("2024-01-31T17:00:00+01:00 door locked\n2024-02-01T08:00:00+01:00 door opened\n", "office.log")

    def convert(*flags, order=777):
        (source / "collector/traces/formats/door.py").write_text(NEW_FORMAT.format(order=order))
        command = [sys.executable, "-m", "idlecast.cli", "convert", trace, *flags]
        return subprocess.run(command, cwd=tmp_path, env=environment(), capture_output=True, text=True)

    return convert


@pytest.mark.parametrize("flags", [(), ("--format", "door")])
def test_one_new_file_is_detected_offered_and_read(convert_with_new_format, flags):
    done = convert_with_new_format(*flags)
    assert done.stdout.splitlines() == [
        "host,time,state",
        "office,2024-01-31T17:00:00+01:00,idle",
        "office,2024-02-01T08:00:00+01:00,busy",
    ], done.stderr


def test_two_formats_cannot_share_a_place_in_the_order(convert_with_new_format):
    done = convert_with_new_format(order=1000)
    assert done.returncode != 0
    assert "csv and door need different names and detection orders" in done.stderr


def test_the_released_formats_keep_their_order():
    released = ["prometheus", "fta", "boinc", "sadf", "sar", "last", "journalctl", "gwf", "swf", "dinda", "csv"]
    assert [name for name in all_formats() if name in released] == released
    assert list(all_formats())[-1] == "csv"
