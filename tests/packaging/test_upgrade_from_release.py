"""A machine on which 0.1.0 was installed under /opt, as its manual said, moves to the package."""

import json
import subprocess
from datetime import date, timedelta

import pytest

from tests.compatibility.versions import CURRENT, RELEASES
from tests.support.brokers import program
from tests.support.shared import ROOT

pytestmark = pytest.mark.container
ROLES = ("collector", "agent")
SETTINGS = 'busy_above_percent = 40\nkeyboard_idle_s = 120\nquiet_hours = ["03:00-03:30"]\n'


def past_week():
    days = [date.today() - timedelta(days=ago) for ago in range(9, 2, -1)]
    return "host,time,state\n" + "".join(f"pc,{day}T09:00:00Z,busy\npc,{day}T17:00:00Z,idle\n" for day in days)


def stored_spells(machine):
    records = map(json.loads, machine.run("idlecast export").splitlines())
    return [record for record in records if "spell" in record.get("table", "")]


@pytest.fixture(scope="module")
def released_status(machine, inputs):
    archive = [program("git"), "archive", "--prefix=release/", f"--output={inputs}/release.tar"]
    subprocess.run([*archive, RELEASES["0.1.0"]["commit"]], cwd=ROOT, check=True)
    machine.run("""
        tar -xf /mnt/inputs/release.tar && cd release
        sudo python3 -m venv /opt/idlecast && sudo /opt/idlecast/bin/pip install '.[server]'
        sudo ln -s /opt/idlecast/bin/idlecast /usr/local/bin/
    """)
    machine.start_collector()
    machine.write("/etc/idlecast/agent.toml", SETTINGS)
    machine.write("/tmp/past.csv", past_week())
    # With a screen, a new installation would choose another idle rule.
    machine.run("ln -s /lib/systemd/system/gdm3.service /etc/systemd/system/display-manager.service")
    machine.run("idlecast enroll | sudo idlecast install --join - && sudo idlecast import /tmp/past.csv")
    return machine.acknowledged_status()


def test_installing_and_purging_the_package_leave_the_earlier_installation_running(machine, released_status):
    before = [machine.unit(role, "MainPID") for role in ROLES]
    machine.apt("install /mnt/inputs/idlecast.deb")
    assert "its data and settings stay" in machine.apt("purge idlecast")
    assert [machine.unit(role, "MainPID") for role in ROLES] == before
    assert [machine.unit(role, "UnitFileState") for role in ROLES] == ["enabled", "enabled"]
    assert machine.exists("/var/lib/idlecast/identity.json")
    assert machine.run("cat /etc/idlecast/agent.toml") == SETTINGS.strip()


def test_the_packages_advice_moves_both_services_with_their_data_identity_and_rule(machine, released_status):
    spells = stored_spells(machine)
    identity = machine.run("cat /var/lib/idlecast/identity.json")
    assert len(spells) >= 13

    said = machine.apt("install /mnt/inputs/idlecast.deb")
    assert "/usr/local/bin/idlecast comes before" in said
    advice = [line for line in said.splitlines() if line.startswith("  sudo ")]
    assert len(advice) == len(ROLES)
    assert "The policy is cpu, as before" in machine.run("\n".join(advice))
    machine.run("sudo rm -r /usr/local/bin/idlecast /opt/idlecast")
    assert machine.run("idlecast --version").endswith(CURRENT.number)
    assert machine.run("dpkg-query --show --showformat='${Version}' idlecast").startswith(f"{CURRENT.number}+git")

    for role in ROLES:
        assert machine.command_line(role).startswith("/usr/lib/idlecast/bin/python /usr/bin/idlecast")
        boot_link = f"/etc/systemd/system/multi-user.target.wants/idlecast-{role}.service"
        assert machine.run(f"realpath -e {boot_link}").endswith(f"/lib/systemd/system/idlecast-{role}.service")
    status = machine.acknowledged_status()  # so the collector has kept its logins too
    assert (status["host"], status["policy"]) == (released_status["host"], "cpu")
    assert "40%" in status["rule"]
    assert machine.unit("agent", "SupplementaryGroups") == "input"
    assert machine.run("cat /var/lib/idlecast/identity.json") == identity
    assert machine.run("cat /etc/idlecast/agent.toml") == SETTINGS.strip()
    now_stored = stored_spells(machine)
    assert [spell for spell in spells if spell not in now_stored] == []


def test_uninstall_with_purge_erases_the_host_at_the_collector_too(machine, released_status):
    assert machine.succeeds(f"idlecast export {released_status['host']}")
    machine.run("idlecast uninstall --purge --yes")
    assert "holds nothing" in machine.attempt(f"idlecast export {released_status['host']}").stdout
    assert not machine.exists("/var/lib/idlecast")
    assert machine.run("dpkg --verify idlecast") == ""
