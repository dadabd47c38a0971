"""The package's life on a new machine, from `apt install` to `apt purge`."""

import json

import pytest

from idlecast.cli.main import COMMANDS
from tests.packaging.container import ALWAYS_IDLE
from tests.support.slurm_cluster import CONFIG as SLURM_CONFIG
from tests.support.waiting import wait_until

pytestmark = pytest.mark.container
ROLES = ("collector", "agent")
LIBRARIES = "/usr/lib/idlecast/lib/python3*/site-packages"


@pytest.fixture(scope="module", autouse=True)
def installed(machine):
    machine.apt("install /mnt/inputs/idlecast.deb")


@pytest.fixture(scope="module")
def host(machine):
    """The id of this machine's agent, which has joined a collector beside it."""
    machine.start_collector()
    machine.run("ln -s /lib/systemd/system/gdm3.service /etc/systemd/system/display-manager.service")
    said = machine.run("idlecast enroll --name pc1 | idlecast install --join -")
    assert "The policy is desktop" in said  # the package has left nothing that passes for an earlier installation
    machine.run("cat >> /etc/idlecast/agent.toml && systemctl restart idlecast-agent", stdin=ALWAYS_IDLE)
    return machine.acknowledged_status()["host"]


def test_nothing_runs_until_it_is_set_up(machine):
    for role in (*ROLES, "slurm"):
        assert (machine.unit(role, "UnitFileState"), machine.unit(role, "ActiveState")) == ("disabled", "inactive")


def test_it_depends_on_the_python_that_its_environment_links_to(machine):
    python = machine.run("basename $(realpath /usr/lib/idlecast/bin/python)")
    assert python.startswith("python3.")
    assert python in machine.run("dpkg-query --show --showformat='${Depends}' idlecast").split(", ")


def test_bytecode_is_made_here_and_nothing_names_the_build_folder(machine):
    assert ".pyc" not in machine.run("dpkg --listfiles idlecast")
    assert machine.succeeds(f"ls {LIBRARIES}/statsmodels/tsa/__pycache__/api.*.pyc")
    assert machine.attempt("grep -rlI debian/idlecast /usr/lib/idlecast").stdout == ""


def test_the_libraries_work_without_their_own_tests(machine):
    script = """
import importlib, pkgutil, idlecast, numpy
from statsmodels.tsa.api import VAR, kpss
for module in pkgutil.walk_packages(idlecast.__path__, "idlecast."):
    if "windows" not in module.name.split("."):
        importlib.import_module(module.name)
series = numpy.random.default_rng(0).normal(size=(50, 2))
kpss(series[:, 0], nlags=1)
print(VAR(series).fit(1).forecast(series[-1:], 3).shape)
"""
    assert machine.run("/usr/lib/idlecast/bin/python -", stdin=script).endswith("(3, 2)")


def test_each_command_has_a_man_page(machine):
    overview = machine.run("MANWIDTH=200 man idlecast")
    assert [name for name in COMMANDS if f"idlecast-{name}(1)" not in overview] == []
    assert machine.run("for page in /usr/share/man/man1/idlecast*; do man --warnings -l $page > /dev/null; done") == ""
    assert "--policy" in machine.run("man idlecast install")


@pytest.mark.parametrize(
    "script",
    [
        """. /usr/share/bash-completion/bash_completion; _completion_loader idlecast || true
        COMP_WORDS=(idlecast install --po); COMP_CWORD=2; _idlecast_completion idlecast; echo "${COMPREPLY[@]}" """,
        # zsh completes only at a terminal, which zpty supplies.
        """timeout 60 zsh -fc 'zmodload zsh/zpty; zpty shell zsh -f
        zpty -w shell "autoload compinit; compinit; echo \\$((6 * 7))ready"; zpty -r shell seen "*42ready*"
        zpty -wn shell "idlecast install --po\t"; zpty -r shell seen "*licy*"; print -r -- $seen'""",
        "fish -c \"complete --do-complete 'idlecast install --po'\"",
    ],
    ids=["bash", "zsh", "fish"],
)
def test_the_shell_completes_an_option(machine, script):
    assert "--policy" in machine.run(script)


def test_the_host_joins_and_is_offered_under_the_packages_units(machine, host):
    machine.wait_until_offered(host)
    for role in ROLES:
        assert machine.unit(role, "FragmentPath").endswith(f"/lib/systemd/system/idlecast-{role}.service")
        assert machine.unit(role, "UnitFileState") == "enabled"
    assert machine.unit("agent", "SupplementaryGroups") == "input"
    assert machine.run(f"stat -c %U /proc/{machine.unit('agent', 'MainPID')}") == "idlecast"


def test_the_slurm_bridge_runs_as_a_service(machine, host):
    machine.add_loopback_address("127.0.0.2/8")  # see .ci/only-loopback
    nodes = "NodeName=pc1 NodeHostname=localhost NodeAddr=127.0.0.1 CPUs=1"
    settings = SLURM_CONFIG.format(
        hostname="volunteer", port=16817, folder="/var/lib/slurm", spool="/var/lib/slurm", nodes=nodes
    )
    machine.write("/etc/slurm/slurm.conf", settings.replace("SlurmUser=root", "SlurmUser=slurm"))
    machine.run("install -d -o slurm /var/lib/slurm /var/lib/slurm/state && systemctl start slurmctld")
    wait_until(lambda: machine.succeeds("scontrol ping"), "slurmctld")
    machine.run("idlecast enroll --role coordinator | install -m 600 /dev/stdin /etc/idlecast/slurm.token")
    machine.run("systemctl enable --now idlecast-slurm")
    wait_until(lambda: "Nodes=pc1" in machine.run("scontrol show reservations"), machine.journal)
    machine.run("systemctl stop idlecast-slurm")
    assert "the bridge is not running" in machine.run("scontrol show node pc1")
    machine.run("systemctl disable idlecast-slurm && systemctl stop slurmctld")


def test_systemd_restarts_a_killed_agent_and_collector(machine, host):
    killed = {role: machine.unit(role, "MainPID") for role in ROLES}
    machine.run(f"kill -KILL {' '.join(killed.values())}")
    assert machine.acknowledged_status()["host"] == host
    for role in ROLES:
        assert machine.unit(role, "NRestarts") == "1"
        assert machine.unit(role, "MainPID") not in (killed[role], "0")


def test_an_upgrade_restarts_the_services_that_are_enabled(machine, host):
    before = {role: machine.unit(role, "MainPID") for role in ROLES}
    settings = machine.run("cat /etc/idlecast/agent.toml")
    machine.run("""
        dpkg-deb --raw-extract /mnt/inputs/idlecast.deb next
        sed -i 's/^Version: .*/&+next/' next/DEBIAN/control
        sed -i 's/^Description=.*/& (next)/' next/lib/systemd/system/*
        dpkg-deb -Znone --build next /tmp/next.deb && rm -r next
    """)
    machine.apt("install /tmp/next.deb")
    for role in ROLES:
        assert machine.unit(role, "MainPID") not in (before[role], "0")
        assert machine.unit(role, "Description").endswith("(next)")
    assert machine.unit("slurm", "ActiveState") == "inactive"
    assert machine.acknowledged_status()["host"] == host
    assert machine.run("cat /etc/idlecast/agent.toml") == settings


def test_uninstall_turns_a_service_off_and_configuring_again_leaves_it_off(machine, host):
    assert "apt remove idlecast" in machine.run("idlecast uninstall")
    machine.run("/var/lib/dpkg/info/idlecast.postinst configure")
    assert (machine.unit("agent", "UnitFileState"), machine.unit("agent", "ActiveState")) == ("disabled", "inactive")
    assert "as before" in machine.run("idlecast install")
    assert machine.acknowledged_status()["host"] == host


def test_remove_keeps_the_data_and_installing_again_resumes(machine, host):
    machine.apt("remove idlecast")
    assert [machine.unit(role, "ActiveState") for role in ROLES] == ["inactive", "inactive"]
    assert not machine.exists("/usr/lib/idlecast")
    assert json.loads(machine.run("cat /var/lib/idlecast/identity.json"))["host"] == host
    machine.apt("install /mnt/inputs/idlecast.deb")
    assert machine.acknowledged_status()["host"] == host


def test_purge_leaves_only_the_accounts(machine, host):
    machine.run("cp /var/lib/dpkg/info/idlecast.postrm /tmp/postrm")
    machine.apt("purge idlecast")
    machine.run("/tmp/postrm purge")  # dpkg may run it again
    assert machine.run("find /etc /usr /var/lib -name '*idlecast*'") == ""
    assert [machine.unit(role, "MainPID") for role in ROLES] == ["0", "0"]
    assert machine.succeeds("id idlecast && id idlecast-collector")
