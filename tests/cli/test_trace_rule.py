"""Traces become states exactly as they would have in the agent."""

import random

import pytest

from idlecast.agent.storage.store import read_stored
from idlecast.models.history import BUSY, STATE_NAMES
from tests.support.linux_tree import LinuxTree, linux_only
from tests.support.processes import run

START_S = 1_750_000_000
CPUS = 16


@linux_only
@pytest.mark.parametrize("policy", ["cpu", "desktop", "lab"])
def test_convert_and_import_agree_with_the_agent(tmp_path, policy):
    seeded = random.Random(1)
    bursts = [[seeded.choice((2, 8, 15, 22, 40))] * seeded.choice((1, 3, 8)) for _ in range(30)]
    loads = [0, *(load for burst in bursts for load in burst), 0]
    times_s = range(START_S, START_S + 10 * len(loads), 10)
    trace = tmp_path / "load.csv"
    trace.write_text("time,cpu_percent\n" + "".join(f"{t},{load}\n" for t, load in zip(times_s, loads, strict=True)))
    tree = LinuxTree(tmp_path, CPUS)
    tree.start(policy=policy).publish = lambda: None
    observed = [tree.live(user=load * CPUS / 100) for load in loads]
    assert set(observed) == {"idle", "busy"}

    flags = ["--host-cpus", CPUS, "--timezone", "UTC"]
    run("import", trace, "--data-dir", tmp_path / "by-setting", *flags, policy=policy)
    (tmp_path / "states.csv").write_text(run("convert", trace, "--as-states", "--policy", policy, *flags).stdout)
    run("import", tmp_path / "states.csv", "--data-dir", tmp_path / "converted")
    for folder in ("by-setting", "converted"):
        states = read_stored(tmp_path / folder)[0].state_at(list(times_s[:-1]))
        assert [STATE_NAMES[state] for state in states] == observed[:-1]


def test_the_flag_overrides_the_agents_policy_and_an_unknown_size_is_noted(tmp_path):
    trace = tmp_path / "load.csv"
    trace.write_text("time,cpu_percent\n" + "".join(f"{START_S + 10 * n},{90 * (n == 3)}\n" for n in range(20)))
    run("import", trace, "--data-dir", tmp_path, "--policy", "lab", policy="cpu")
    assert BUSY not in read_stored(tmp_path)[0].states
    assert "--host-cpus" in run("convert", trace, "--as-states", "--policy", "desktop").stderr
