"""Each mistake gets one line that names the cause and the fix."""

import socket

import pytest

from idlecast.cli.settings import agent_settings
from idlecast.runtime.durations import format_duration, parse_duration
from idlecast.runtime.errors import InputError
from tests.support.processes import run


def only_line(done):
    (line,) = done.stderr.splitlines()
    return line


@pytest.mark.parametrize(
    ("arguments", "settings", "words"),
    [
        (["agent"], {"busy_above_percent": "lots"}, "IDLECAST_BUSY_ABOVE_PERCENT: 'lots' will not do"),
        (["up"], {"model": "best"}, "choose from auto, by-age"),
        (["agent", "--broker", "localhost"], {}, "write mqtt://HOST:PORT"),
        (["agent", "--fleet", "a/#"], {}, "a-z, 0-9"),
        (["agent", "--fleet", "replay-a"], {}, "for replayed fleets"),
        (["agent", "--join", "idlecast1.abc"], {}, "copy all"),
        (["collector", "--http-port", "99999"], {}, "from 0 to 65535"),
        (["collector", "--public-host", "fleet..example"], {}, "not a host name"),
        (["collector", "--public-host", "fleet.example:8883"], {}, "leave out any port"),
        (["collector", "--public-host", "fleet.example"], {}, "needs --mqtt-host"),
        (["agent", "--label", "caf\udce9"], {}, "not UTF-8"),
        (["agent"], {"broker_ca_file": "~no-such-user/ca.pem"}, "known user"),
        (["pause", "soon"], {}, "write it like"),
        (["check", "--duration", "1h", "--min-chance", "nan"], {}, "from 0 to 1"),
    ],
)
def test_wrong_settings(tmp_path, arguments, settings, words):
    assert words in only_line(run(*arguments, "--data-dir", tmp_path, status=2, **settings))


@pytest.mark.parametrize(("taken", "free"), [("--mqtt-port", "--http-port"), ("--http-port", "--mqtt-port")])
def test_a_taken_port(tmp_path, taken, free):
    with socket.create_server(("127.0.0.1", 0)) as server:
        line = only_line(run("up", taken, server.getsockname()[1], free, 0, "--data-dir", tmp_path, status=1))
    assert f"choose another with {taken}" in line


def test_an_unwritable_folder(tmp_path):
    (tmp_path / "file").touch()
    assert "choose another with --data-dir" in only_line(run("agent", "--data-dir", tmp_path / "file/a", status=2))


def test_status_with_no_agent(tmp_path):
    assert "start `idlecast agent`" in only_line(run("status", "--data-dir", tmp_path, status=1))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_flags_beat_variables_which_beat_the_file(tmp_path, monkeypatch, encoding):
    config = tmp_path / "agent.toml"
    config.write_text('label = "file"\r\nfleet = "file"\r\ncalm_s = 5\r\nhttp_port = 1\r\n', encoding)
    for name, value in {"LABEL": "variable", "FLEET": "variable", "GUEST_USERS": "boinc, condor"}.items():
        monkeypatch.setenv(f"IDLECAST_{name}", value)
    settings = agent_settings(config, label="flag", fleet=None)
    assert (settings.label, settings.fleet, settings.calm_s, settings.sample_every_s) == ("flag", "variable", 5, 10)
    assert settings.guest_users == ("boinc", "condor")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("lable = 'a'", "did you mean label"),
        ("[agent]\nlabel = 'a'", r"no \[sections\]"),
        ("label = a", "not valid TOML.*line 1"),
        ("calm_s = nan", "calm_s"),
        ("idle_below_percent = 50", "must not be above"),
    ],
)
def test_a_wrong_file(tmp_path, text, words):
    (tmp_path / "agent.toml").write_text(text)
    with pytest.raises(InputError, match=words):
        agent_settings(tmp_path / "agent.toml")


def test_durations():
    assert [parse_duration(text) for text in ("90", "1.5H", "1h 30m", "2d", "15min")] == [90, 5400, 5400, 172800, 900]
    assert [format_duration(s) for s in (59, 3600, 3900, 200000)] == ["59 s", "1 h", "1 h 5 min", "2 d 7 h"]
    for wrong in ("", "0", "-1h", "1x", "h", "1e9", "nan", "1.2.3"):
        with pytest.raises(InputError):
            parse_duration(wrong)
