"""Settings as people type them, and commands that must work despite a typo."""

import pytest

from idlecast.agent.pause import current_pause
from idlecast.cli.settings import agent_settings
from idlecast.runtime.durations import parse_duration
from idlecast.runtime.errors import InputError
from tests.support.processes import run


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ('keyboard_idle_s = "5m"', 300),
        ('keyboard_idle_s = "2 hours"', 7200),
        ('calm_s = "0s"', 0),
        ('keepalive_s = "1 minute"', 60),
        ('busy_above_percent = "25%"', 25),
        ('busy_above_percent = " 12.5 % "', 12.5),
        ('bound_confidence = "90%"', 0.9),
        ('history_days = "8 weeks"', 56),
        ('policy = "Desktop"', "desktop"),
        ('busy_after_s = "1 min"', 60),
        ('busy_on_gpu = "yes"', True),
        ('share_history = "No"', False),
        ('quiet_hours = "Sat,Sun 10:00-18:00"', ("Sat,Sun 10:00-18:00",)),
    ],
)
def test_values_in_a_file_and_in_a_variable(tmp_path, monkeypatch, line, expected):
    key, _, value = line.partition(" = ")
    (tmp_path / "agent.toml").write_text(line)
    assert getattr(agent_settings(tmp_path / "agent.toml"), key) == expected
    (tmp_path / "agent.toml").write_text("")
    monkeypatch.setenv(f"IDLECAST_{key.upper()}", value.strip('"'))
    assert getattr(agent_settings(tmp_path / "agent.toml"), key) == expected


@pytest.mark.parametrize("line", ['calm_s = "5 months"', 'calm_s = "25%"', 'busy_above_percent = "250%"'])
def test_a_wrong_value_is_named(tmp_path, line):
    (tmp_path / "agent.toml").write_text(line)
    with pytest.raises(InputError, match=line.partition(" ")[0]):
        agent_settings(tmp_path / "agent.toml")


def test_durations_in_words():
    texts = ("2 hours", "1 hour and 30 minutes", "1 day, 6 hrs", "45 secs")
    assert [parse_duration(text) for text in texts] == [7200, 5400, 108000, 45]


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/identity.json").write_text('{"host": "a"}')
    return tmp_path / "data"


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["90"], "Paused for 1 min 30 s. A bare number counts seconds; for minutes, write 90m.\n"),
        (["2", "hours"], "Paused for 2 h.\n"),
        (["25h1s"], "Paused for 1 d 1 h 1 s.\n"),
    ],
)
def test_pause_says_exactly_how_long(folder, words, said):
    assert run("pause", *words, "--data-dir", folder).stdout == said


@pytest.mark.parametrize(
    "text",
    [
        "data_dir = '{}'\nlable = 'a'",
        "label = lab 3\ndata_dir = '{}'",
        "data_dir = {}",
        "datadir = '{}'",
        "data_dir = '{}'\ncalm_s = 'soon'",
        "data_dir = '{}'\nidle_below_percent = 90",
    ],
)
def test_a_typo_never_blocks_pause_status_or_forget(tmp_path, folder, text):
    (config := tmp_path / "agent.toml").write_text(text.format(folder))
    assert run("pause", "--config", config).stderr.startswith("warning: ")
    assert current_pause(folder, 0)
    assert f"no agent has reported in {folder}" in run("status", "--config", config, status=1).stderr
    (folder / "agent.db").touch()
    run("forget", "--yes", "--config", config)
    assert not (folder / "agent.db").exists()


def test_an_unknown_variable_is_reported(folder):
    said = run("resume", "--data-dir", folder, share_histroy="false", http_token="known").stderr
    assert said.count("\n") == 1 and "IDLECAST_SHARE_HISTROY" in said and "did you mean IDLECAST_SHARE_HISTORY" in said


def test_a_wrong_choice_lists_the_right_ones(tmp_path):
    (tmp_path / "agent.toml").write_text('policy = "gamer"')
    with pytest.raises(InputError, match="choose from cpu, desktop, lab"):
        agent_settings(tmp_path / "agent.toml")
