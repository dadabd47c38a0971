"""What Wine can show of Windows' files, processes and power notices, without the service."""

import pytest

from idlecast.runtime.windows.access_rules import SERVICE_NAME, service_sid
from tests.services.windows.wine import PYTHON
from tests.support.waiting import wait_until

pytestmark = pytest.mark.wine


def test_a_killed_agent_takes_its_refit_child_with_it(wine):
    agent = r"""if True:
        import os, time
        from pathlib import Path
        from idlecast.agent.refit import Refitter
        from idlecast.models.forecaster import Forecaster
        from idlecast.runtime.folders import prepare_folder
        refitter = Refitter(prepare_folder(Path("C:/refit")), Forecaster())
        refitter.start(0)
        print(os.getpid(), refitter._child.pid, flush=True)
        time.sleep(170)
    """
    lock = r"""if True:
        import sys
        from pathlib import Path
        from idlecast.runtime.folders import exclusive, prepare_folder
        with exclusive(prepare_folder(Path("C:/refit")), "database"):
            print(flush=True)
            sys.stdin.read()
    """
    with wine.start(PYTHON, "-c", lock) as holder:  # which keeps the child from finishing by itself
        holder.stdout.readline()
        with wine.start(PYTHON, "-c", agent) as running:
            agent_pid, child_pid = map(int, running.stdout.readline().split())
            assert wine.processes()[child_pid] == "python.exe" and wine.has_idle_priority(child_pid)
            wine.kill(agent_pid)
            wait_until(lambda: child_pid not in wine.processes())


def test_a_corrupt_store_is_set_aside_once_nobody_has_it_open(wine):
    problems, names = wine.python("""
        from pathlib import Path
        from idlecast.agent.storage.buffered_store import BufferedStore
        from idlecast.models.forecaster import Forecaster
        from idlecast.runtime.database import corruption
        from idlecast.runtime.folders import prepare_folder
        folder = prepare_folder(Path("C:/corrupt"))
        storage = BufferedStore(folder, Forecaster())
        with open(folder / "agent.db", "rb"):
            with storage.reporting_errors():
                raise corruption("a damaged page")
            storage.save()
            problems = [storage.problem]
        storage.save()
        result = [*problems, storage.problem], [path.name for path in folder.iterdir()]
    """)
    assert "close any program that has it open" in problems[0] and problems[1] is None
    assert "agent.db" in names and any(name.startswith("agent.db.corrupt-") for name in names)


def test_each_file_is_given_its_acl(wine):
    """Wine takes the calls but enforces nothing, so this reads the lists as they are handed over."""
    own_sid, empty_secret, secret, service_secret, empty_report, report = wine.python("""
        from pathlib import Path
        import win32security as security
        from idlecast.runtime.folders import prepare_folder, write_private
        from idlecast.runtime.windows import acl
        acl.SYSTEM_DATA_DIRS["agent"] = service_folder = prepare_folder(Path("C:/service"))
        result, really_set = [acl.own_sid()], security.SetNamedSecurityInfo
        def record(*arguments):
            entries = [arguments[5].GetAce(index) for index in range(arguments[5].GetAceCount())]
            result.append({security.ConvertSidToStringSid(sid): rights for _, rights, sid in entries})
            really_set(*arguments)
        security.SetNamedSecurityInfo = record
        write_private(Path.home() / "login", b"hush", group_readable=True)
        write_private(service_folder / "login", b"hush")
        write_private(service_folder / "report", b"idle", group_readable=True)
    """)
    system, administrators, users, owner = "S-1-5-18", "S-1-5-32-544", "S-1-5-32-545", "S-1-3-4"
    assert set(empty_secret) == set(secret) == {system, administrators, own_sid}
    assert set(service_secret) == {system, administrators, service_sid(SERVICE_NAME), owner}
    assert empty_report == service_secret  # every file starts closed
    assert report == service_secret | {users: 0x1200A9}  # "Read & execute"


def test_power_notices_reach_the_watcher_through_the_real_callback(wine):
    """Wine accepts the subscription but never sleeps, so this makes the calls that Windows would."""
    asleep = wine.python("""
        import ctypes, struct
        from idlecast.agent.sensors.sleep import watch_sleep
        from idlecast.agent.sensors.windows import api
        api.has_modern_standby = lambda: True
        watcher = watch_sleep()
        notify = api._subscriptions[0].callback
        display = bytes.fromhex("5695e66f4a70a0478f24c28d936fda47")
        result = []
        for event, value in ((4, None), (18, None), (0x8013, 0), (0x8013, 1)):
            setting = None if value is None else ctypes.create_string_buffer(display + struct.pack("<II", 4, value))
            notify(None, event, setting)
            result.append(watcher.is_asleep())
    """)
    assert asleep == [True, False, True, False]


def test_a_guest_is_found_by_its_user_without_the_domain_and_its_cpu_time_is_read(wine):
    without_setting, by_user, cpu_s = wine.python("""
        import getpass, os, time
        from pathlib import Path
        from idlecast.agent.policies import RuleSettings
        from idlecast.agent.sensors.guests import GuestSensor
        from idlecast.agent.sensors.processes import ProcessTable
        result = []
        for users in ((), (getpass.getuser().upper(),)):
            table = ProcessTable(Path("/"))
            sensor = GuestSensor(RuleSettings(guest_users=users), table, Path("/"), time.monotonic)
            sensor.read()
            result.append(sensor.is_guest(os.getpid()))
        result.append([table.processes[os.getpid()].user_s, os.times().user])
    """)
    assert (without_setting, by_user) == (False, True)
    assert 0 < cpu_s[0] == pytest.approx(cpu_s[1], abs=0.5)


def test_an_installation_in_a_profile_is_refused_with_the_fix(wine):
    problem = wine.python(r"""
        from pathlib import Path
        from idlecast.services.contract import ServiceTarget
        from idlecast.services.windows import manager
        manager.installation_paths = lambda: [Path.home()]
        result = manager.WindowsManager(ServiceTarget("agent", False, Path(), Path())).installation_problem()
    """)
    assert "`uv tool` and `pipx`" in problem and "Program Files" in problem


def test_replay_in_two_processes_ends_and_agrees_with_one(wine):
    rows = [
        f"pc-{host},{1_767_571_200 + 3600 * hour},{'busy' if hour % (5 + host) == 0 else 'idle'}"
        for host in range(2)
        for hour in range(24 * 35)
    ]
    (wine.drive_c / "fleet.csv").write_text("\n".join(["host,time,state", *rows]))
    alone, together = (wine.idlecast("replay", "fleet.csv", "--model", "now", "--jobs", jobs).stdout for jobs in (1, 2))
    assert "now" in alone and together == alone


def test_a_replay_worker_that_starts_after_its_parent_has_finished_exits(wine):
    late_worker = """if True:
        import multiprocessing, time
        from idlecast.collector.replay.workers import _exit_with_parent
        worker_end, parent_end = multiprocessing.Pipe(duplex=False)
        parent_end.close()
        _exit_with_parent(worker_end)
        time.sleep(60)
    """
    wine.run(PYTHON, "-c", late_worker, status=1)
