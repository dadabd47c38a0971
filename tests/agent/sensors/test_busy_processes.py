import os
from pathlib import Path

import pytest

from idlecast.agent.sensors.linux.procfs import ProcfsReader
from idlecast.agent.sensors.process_reader import ProcessReader
from tests.support.linux_tree import linux_only


@pytest.mark.parametrize(
    ("pattern", "name", "command", "state"),
    [
        ("OBS", "obs", None, "busy"),
        ("obs", "obsidian", None, "idle"),
        ("blender*", "Blender-4.2", None, "busy"),
        ("game", "Game.exe", ["Z:\\games\\Game.exe"], "busy"),
        ("game.exe", "game", None, "busy"),
        ("*.exe", "Game.exe", None, "busy"),
        ("*.exe", "bash", None, "idle"),
        ("a-very-long-program-name", "a-very-long-program-name", None, "busy"),
        ("odd) [1]", "odd) [1]", None, "busy"),
        ("*/steamapps/*", "MainThrd", ["/home/a/SteamApps/common/x/run"], "busy"),
        ("/opt/games/", "x", ["/opt/games/x/x"], "busy"),
        ("/opt/render.py", "render.py", ["/usr/bin/python3", "/opt/render.py"], "busy"),
        ("/opt/render.py", "less", ["less", "/opt/render.py"], "idle"),
    ],
)
def test_names_globs_and_paths(tree, pattern, name, command, state):
    tree.process(50, name, command)
    tree.start(busy_processes=(pattern,))
    assert tree.live() == state


def test_a_program_counts_from_its_start_to_its_end(tree):
    tree.start(policy="lab", busy_processes=("obs",))
    assert tree.live() == "idle"
    tree.process(50, "obs")
    assert (tree.live(), tree.report.reason) == ("busy", "obs is running")
    assert tree.live(100) == "busy"
    tree.process(50, "obs", state="Z")
    assert tree.live() == "idle"


def test_a_launcher_that_becomes_the_program_much_later_is_found(tree):
    for pid in range(50, 70):
        tree.process(pid, "sh")
    tree.start(busy_processes=("obs",))
    assert tree.live(100) == "idle"
    tree.process(60, "obs")
    assert tree.live(120) == "busy"


def test_hundreds_of_old_processes_are_not_read_at_each_sample(tree, monkeypatch):
    for pid in range(100, 400):
        tree.process(pid, "sleep")
    tree.start(policy="desktop", busy_processes=("obs",))
    tree.live(70)
    reads, read = [], ProcfsReader.read
    monkeypatch.setattr(ProcfsReader, "read", lambda reader, pid: reads.append(pid) or read(reader, pid))
    tree.live()
    assert 0 < len(reads) < 10


def test_hidden_processes_are_a_problem_only_where_some_are_named(tree):
    tree.remove("proc/1")
    agent = tree.start()
    tree.live()
    assert tree.report.problems == ()
    agent.reconfigure(tree.settings(busy_processes=("obs",)))
    tree.live()
    assert "cannot see other users' processes" in tree.report.problems[0]


@linux_only
def test_both_readers_agree_on_a_real_process():
    ours, psutils = ProcfsReader(Path("/")), ProcessReader()
    pid = os.getpid()
    first, second = ours.read(pid), psutils.read(pid)
    assert (first.parent_pid, ours.full_name(first), ours.user(pid)) == (
        second.parent_pid,
        second.name,
        psutils.user(pid),
    )
    assert first.user_s == pytest.approx(second.user_s, abs=0.5) and ours.paths(first)[0] == psutils.paths(second)[0]
