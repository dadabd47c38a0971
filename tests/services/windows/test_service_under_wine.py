"""The life of the Windows service, with a Linux collector on loopback. Each test goes on from the one before."""

import json
import time
import zipfile
from contextlib import suppress

import pytest

from tests.services.windows.wine import PYTHON
from tests.support.processes import Process, run
from tests.support.waiting import wait_until

pytestmark = [pytest.mark.wine, pytest.mark.timeout(600)]

LABEL = "Лаборатория 3"
# Wine shows the load of the whole test machine, which must not make the host busy.
SETTINGS = f"""label = "{LABEL}"
busy_above_percent = 100
idle_below_percent = 100
busy_above_cores = 0
sample_every_s = 0.5
calm_s = 0
"""


class LabPc:
    def __init__(self, wine, collector):
        self.wine = wine
        self.collector = collector
        self.config = wine.drive_c / "ProgramData/idlecast/agent.toml"
        self.data_dir = wine.drive_c / "ProgramData/idlecast/data"

    @property
    def log(self):
        with suppress(FileNotFoundError):
            return (self.data_dir / "agent.log").read_text()
        return ""

    def reports(self, condition=lambda report: True):
        def met():
            with suppress(FileNotFoundError, ValueError):
                report = json.loads((self.data_dir / "status.json").read_text())
                return condition(report) and report
            return None

        return wait_until(met, lambda: f"a report; {(self.data_dir / 'status.json').read_text().strip()}\n{self.log}")

    def is_listed(self, **fields):
        self.collector.lists(self.reports()["host"], **fields)

    def configure(self, more=""):
        self.config.write_text(SETTINGS + more)

    def service(self, command, status=0):
        return self.wine.run("sc", command, "idlecast-agent", status=status).stdout


@pytest.fixture(scope="module")
def pc(wine, tmp_path_factory):
    flags = ["--require-login", "--mqtt-port", 0, "--http-port", 0]
    with Process("collector", *flags, data_dir=tmp_path_factory.mktemp("collector")) as collector:
        assert collector.broker.startswith("mqtts://")
        yield LabPc(wine, collector)


def test_it_installs_unattended_joins_over_tls_and_is_offered(pc):
    token = run("enroll", "--name", "pc-01", "--data-dir", pc.collector.data_dir).stdout.strip()
    as_powershell_sends_it = f"\ufeff{token}\r\n"
    said = pc.wine.idlecast("install", "--join", "-", "--policy", "cpu", stdin=as_powershell_sends_it).stdout
    assert "The agent is running" in said and "import --from-system" in said.splitlines()[-1]
    pc.configure()
    pc.is_listed(status="online", state="idle", label=LABEL)
    assert pc.reports()["connection"]["broker"].startswith("mqtts://")
    assert pc.reports()["problems"] == []
    picked = run("pick", "--duration", "1m", "--min-chance", 0, "--data-dir", pc.collector.data_dir)
    assert "pc-01" in picked.stdout


def test_it_is_registered_to_start_at_boot_as_local_service(pc):
    start_type, command_line, account = pc.wine.python("""
        import win32service as s
        service = s.OpenService(s.OpenSCManager(None, None, s.SC_MANAGER_CONNECT), "idlecast-agent", 1)
        config = s.QueryServiceConfig(service)
        result = config[1], config[3], config[7]
    """)
    assert (start_type, account) == (2, r"NT AUTHORITY\LocalService")
    assert command_line.startswith(f'"{PYTHON}" -I -S ')


def test_status_prints_cyrillic_into_a_pipe_and_doctor_names_the_log(pc):
    assert LABEL in pc.wine.idlecast("status", "--verbose").stdout
    pc.reports(lambda report: report["connection"]["acknowledged_at"])
    assert r"logs to C:\ProgramData\idlecast\data\agent.log" in pc.wine.idlecast("doctor").stdout
    assert "is publishing to mqtts://" in pc.log


def test_it_pauses_and_resumes_while_its_files_are_held_open(pc):
    hold = (
        "import sys; files = [open(rf'C:\\ProgramData\\idlecast\\data\\{name}.json') for name in ('pause', 'status')];"
        "print(flush=True); sys.stdin.read()"
    )
    with pc.wine.start(PYTHON, "-c", hold) as holder:
        holder.stdout.readline()
        assert "Paused for 2 h" in pc.wine.idlecast("pause", "2h").stdout
        pc.is_listed(status="paused")
        assert pc.reports(lambda report: report["status"] == "paused")["problems"] == []
        pc.wine.idlecast("resume")
        pc.is_listed(status="online", state="idle")


def test_a_users_pause_counts_until_the_administrator_forbids_it(pc):
    """Wine has no ordinary users, so this writes their file as `pause` would."""
    pc.wine.python("""
        from idlecast.agent.pause import Pause, set_user_pause
        from idlecast.runtime.system import SYSTEM_DATA_DIRS
        set_user_pause(SYSTEM_DATA_DIRS["agent"], Pause())
    """)
    pc.is_listed(status="paused")
    pc.configure("users_may_pause = false\n")
    pc.is_listed(status="online")
    pc.wine.idlecast("resume")


def test_it_refits(pc):
    start_s = int(time.time()) // 86400 * 86400 - 15 * 86400
    rows = [
        f"pc,{start_s + 86400 * day + 3600 * start},{start_s + 86400 * day + 3600 * end},{state}"
        for day in range(14)
        for start, end, state in ((0, 9, "idle"), (9, 12 + day % 5, "busy"), (12 + day % 5, 24, "idle"))
    ]
    (pc.wine.drive_c / "past.csv").write_text("\n".join(["host,start,end,state", *rows]))
    pc.wine.idlecast("import", r"C:\past.csv")

    has_every_fit = pc.wine.python(r"""
        import sqlite3, time
        from idlecast.models.forecaster import Forecaster
        database = sqlite3.connect(r"C:\ProgramData\idlecast\data\agent.db")
        for _ in range(160):
            if result := {key for (key,) in database.execute("SELECT key FROM fits")} == set(Forecaster().models):
                break
            time.sleep(1)
    """)
    assert has_every_fit
    learnt = pc.reports(lambda report: report["forecast"]["bounds"]["idle"]["samples"] >= 13)
    assert learnt["problems"] == []
    assert "refit failed" not in pc.log


def test_it_is_backed_up_while_it_runs(pc):
    pc.wine.idlecast("backup", r"C:\agent.zip")
    assert {"agent.db", "identity.json"} <= set(zipfile.ZipFile(pc.wine.drive_c / "agent.zip").namelist())
    pc.wine.idlecast("restore", r"C:\agent.zip", "--data-dir", r"C:\restored")
    assert (pc.wine.drive_c / "restored/identity.json").read_bytes() == (pc.data_dir / "identity.json").read_bytes()


def test_run_suspends_a_job_and_its_child_while_the_host_is_paused(pc):
    ticks = pc.wine.drive_c / "ticks"
    child = """if True:
        import os, time
        while not os.path.exists("C:/end"):
            with open("C:/ticks", "a") as ticks:
                ticks.write(".")
            time.sleep(0.05)
    """
    job = """if True:
        import os, psutil, subprocess, sys
        print(psutil.Process().nice() == psutil.IDLE_PRIORITY_CLASS, os.environ.get("OMP_NUM_THREADS"), sys.argv[2])
        subprocess.run([sys.executable, "-c", sys.argv[1]])
        sys.exit(7)
    """
    with pc.wine.start(PYTHON, "-m", "idlecast.cli", "run", "--", PYTHON, "-c", job, child, "Prog*") as running:
        try:
            wait_until(ticks.exists)
            pc.wine.idlecast("pause")
            wait_until(lambda: "suspended" in running.stderr.readline())
            size = ticks.stat().st_size
            pc.wine.idlecast("status")  # which takes as long as many ticks
            assert ticks.stat().st_size <= size + 1
            pc.wine.idlecast("resume")
            wait_until(lambda: ticks.stat().st_size > size + 1)
        finally:
            (pc.wine.drive_c / "end").touch()
        assert running.stdout.read().split() == ["True", "None", "Prog*"]
        assert running.wait() == 7


def test_a_killed_run_takes_its_job_with_it(pc):
    job = "import os, psutil, time; print(os.getpid(), psutil.Process().ppid(), flush=True); time.sleep(170)"
    with pc.wine.start(PYTHON, "-m", "idlecast.cli", "run", "--", PYTHON, "-c", job) as running:
        job_pid, run_pid = map(int, running.stdout.readline().split())
        assert job_pid in pc.wine.processes()
        pc.wine.kill(run_pid)
        wait_until(lambda: job_pid not in pc.wine.processes())


def test_lab_is_busy_while_someone_is_signed_in(pc):
    pc.configure('policy = "lab"\n')  # Wine's one user is always signed in at the console
    pc.reports(lambda report: report["reason"] == "someone is logged in at the machine")
    pc.is_listed(state="busy")


def test_desktop_learns_of_input_from_the_helper(pc):
    pc.configure('policy = "desktop"\nkeyboard_idle_s = 3\n')
    pc.reports(lambda report: "input cannot be seen" in report["reason"] and report["state"] == "busy")
    first_pid = pc.reports()["pid"]
    assert "import --from-system" not in pc.wine.idlecast("install").stdout  # an upgrade, which adds the helper
    assert pc.reports(lambda report: report["state"] == "idle")["pid"] != first_pid
    assert list(pc.wine.processes().values()).count("pythonw.exe") == 1
    pc.wine.python("import win32api; win32api.mouse_event(1, 5, 5)")
    pc.reports(lambda report: report["reason"] == "the keyboard or mouse was used lately")
    pc.is_listed(state="idle")


def test_it_says_goodbye_on_stop_and_restarts_as_the_same_host(pc):
    before = pc.reports()
    pc.service("stop")
    pc.is_listed(status="stopped")
    wait_until(lambda: before["pid"] not in pc.wine.processes())
    pc.service("start")
    pc.is_listed(status="online", state="idle")  # so the helper has connected again
    assert list(pc.collector.hosts()) == [before["host"]]


def test_it_comes_back_by_itself_after_a_power_cut(pc):
    pc.configure()
    pc.wine.power_off()
    pc.is_listed(status="lost")
    pc.wine.boot()
    pc.is_listed(status="online", state="idle")


def test_it_uninstalls_and_then_purges(pc):
    host = pc.reports()["host"]
    assert "Its data stays" in pc.wine.idlecast("uninstall").stdout
    pc.is_listed(status="stopped")
    assert (pc.data_dir / "identity.json").exists()
    assert pc.wine.run("sc", "query", "idlecast-agent", status=None).returncode != 0
    wait_until(lambda: "pythonw.exe" not in pc.wine.processes().values())
    pc.wine.idlecast("uninstall", "--purge", "--yes")
    assert not pc.data_dir.exists() and not pc.config.exists()
    wait_until(lambda: host not in pc.collector.hosts())
