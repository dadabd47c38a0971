import re

import pytest

from idlecast.agent.resolved_settings import ResolvedSettings
from idlecast.agent.settings_file import new_settings_file, with_policy
from idlecast.cli.settings import agent_settings, read_toml
from idlecast.runtime.errors import InputError


@pytest.mark.parametrize("policy", [None, "desktop"])
def test_the_installed_file_sets_only_the_policy_and_its_comments_load(tmp_path, policy):
    path = tmp_path / "agent.toml"
    path.write_bytes(new_settings_file(policy))
    assert read_toml(path) == ({"policy": policy} if policy else {})
    path.write_text(re.sub(r"(?m)^# ", "", path.read_text()))
    assert len(read_toml(path)) > 10
    assert ResolvedSettings.of(agent_settings(path)).rule_settings.busy_processes == ("obs", "blender*")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("", 'policy = "lab"\n'),
        ('label = "é"', 'label = "é"\npolicy = "lab"\n'),
        ("calm_s = 5\r\n", 'calm_s = 5\r\npolicy = "lab"\r\n'),
        ("policy='cpu' # mine\ncalm_s = 5", 'policy="lab" # mine\ncalm_s = 5'),
        ('# policy = "cpu"\ncalm_s = 5', 'policy = "lab"\ncalm_s = 5'),
    ],
)
def test_setting_the_policy_keeps_the_rest(tmp_path, encoding, before, after):
    (tmp_path / "agent.toml").write_bytes(before.encode(encoding))
    assert with_policy(tmp_path / "agent.toml", "lab") == after.encode(encoding)


def test_a_file_that_the_edit_would_damage_is_refused(tmp_path):
    (tmp_path / "agent.toml").write_text('label = """\npolicy = "x"\n"""')
    with pytest.raises(InputError, match="yourself"):
        with_policy(tmp_path / "agent.toml", "lab")
