"""`idlecast run` as a real process, beside a real agent."""

import json
import os
import pty
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress

import psutil
import pytest

from tests.support.processes import IDLECAST, Process, environment, run
from tests.support.waiting import wait_until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")

# It has a child, and a grandchild that detaches as a daemon does. Each of the three leaves a file named by its id.
FAMILY = """
import os, pathlib, signal, sys, time
if os.fork() == 0 and os.fork() == 0:
    os.setsid()
    if os.fork():
        os._exit(0)
signal.signal(signal.SIGTERM, lambda *_: sys.exit(42))
pathlib.Path(sys.argv[1], str(os.getpid())).touch()
time.sleep(170)
"""
BUSY = {"load": 90}


@pytest.fixture
def agent(tmp_path, nats):
    with Process("agent", "--broker", nats.access.url, data_dir=tmp_path / "agent", script={}) as agent:
        agent.reports(lambda report: report.state == "idle")
        yield agent


def runner(agent, *words):
    return Process("run", "--data-dir", agent.data_dir, *words)


def stopped(processes):
    return [process.status() == psutil.STATUS_STOPPED for process in processes]


@contextmanager
def family(agent):
    folder = agent.data_dir.with_name("pids")
    folder.mkdir()
    job = runner(agent, "--", sys.executable, "-Sc", FAMILY, folder)
    try:
        job.until(lambda: len(list(folder.iterdir())) == 3, "the job")
        yield job, [psutil.Process(int(path.name)) for path in folder.iterdir()]
    finally:
        for path in folder.iterdir():
            with suppress(ProcessLookupError):
                os.kill(int(path.name), signal.SIGKILL)
        job.kill()


def test_the_whole_tree_follows_the_host_and_a_suspended_job_still_gets_its_signal(agent):
    with family(agent) as (job, processes):
        assert {(os.sched_getscheduler(each.pid), each.nice()) for each in processes} == {(os.SCHED_IDLE, 19)}
        agent.rewrite(**BUSY)
        job.says("suspended: this host is busy")
        wait_until(lambda: all(stopped(processes)))
        processes[0].resume()  # as a shell's `fg` does
        wait_until(lambda: all(stopped(processes)))
        agent.rewrite()
        wait_until(lambda: not any(stopped(processes)))
        run("pause", "--data-dir", agent.data_dir)
        wait_until(lambda: all(stopped(processes)))
        job.child.terminate()
        assert job.child.wait(60) == 42
        assert not any(stopped(each for each in processes if each.is_running()))


def test_no_process_stays_suspended_after_sigkill_even_of_a_first_guardian(agent):
    def guardians():
        children = psutil.Process(job.child.pid).children()
        return [each for each in children if each.status() != "zombie" and "guardian.py" in each.cmdline()]

    with family(agent) as (job, processes):
        agent.kill()
        job.says("suspended: the agent ended")
        wait_until(lambda: all(stopped(processes)))
        (first,) = guardians()
        first.kill()
        wait_until(lambda: not first.is_running() and [each for each in guardians() if each.status() == "sleeping"])
        job.child.kill()
        wait_until(lambda: not any(stopped(processes)))


def test_streams_arguments_environment_and_status_pass_through(agent):
    there = ["run", "--data-dir", agent.data_dir]
    script = (
        "import json, os, sys; print(json.dumps([sys.argv[1:], input(), os.environ.get('OMP_NUM_THREADS')]));"
        "print('err', file=sys.stderr); sys.exit(7)"
    )
    words = ["$HOME; *", "--duration", ""]
    done = run(*there, sys.executable, "-Sc", script, *words, stdin="typed\n", status=7)
    assert json.loads(done.stdout) == [words, "typed", os.environ.get("OMP_NUM_THREADS")] and done.stderr == "err\n"
    run(*there, "--", "sh", "-c", "kill -USR1 $$", status=-signal.SIGUSR1)
    assert "there is no shell" in run(*there, "--", "echo hello", status=127).stderr
    assert "not executable" in run(*there, "--", __file__, status=126).stderr


def test_ctrl_c_reaches_the_job_once(agent):
    script = (
        "import signal; signal.pthread_sigmask(signal.SIG_BLOCK, {2, 10}); print('ready', flush=True)\n"
        "while (number := signal.sigwaitinfo({2, 10}).si_signo) == 2: print('interrupted', flush=True)"
    )
    ours, theirs = pty.openpty()
    command = ["setsid", "--ctty", *IDLECAST, "run", "--data-dir", agent.data_dir, sys.executable, "-Sc", script]
    job = subprocess.Popen(command, stdin=theirs, stdout=subprocess.PIPE, text=True, env=environment())
    try:
        assert job.stdout.readline() == "ready\n"
        os.write(ours, b"\x03")
        assert job.stdout.readline() == "interrupted\n"
        job.send_signal(signal.SIGUSR1)  # passed on after any second interrupt would have been
        assert job.communicate(timeout=60)[0] == "" and job.returncode == 0
    finally:
        job.kill()
        os.close(ours)
        os.close(theirs)


def test_it_waits_and_says_for_what(agent):
    agent.rewrite(**BUSY)
    agent.reports(lambda report: report.state == "busy")
    with (
        runner(agent, "--", "echo", "done") as plain,
        runner(agent, "--duration", "20h", "--min-chance", "0.999", "--", "echo", "done") as choosy,
    ):
        for job in (plain, choosy):
            job.says("waiting until this host is idle: this host is busy.*\n.*start")
        assert "done" not in plain.output
        agent.rewrite()
        assert plain.child.wait(60) == 0
        wait_until(lambda: plain.output.endswith("idlecast: starting\ndone\n"))
        choosy.says(r"waiting for a 99.9% chance of staying idle for 20 h: it is \d+(\.\d)?% now\n.*lower --min-chance")
        agent.stop()
        assert "`idlecast up`" in run("run", "--data-dir", agent.data_dir, "true", status=1).stderr


def test_with_no_agent_it_says_how_to_start_one(tmp_path):
    assert "start `idlecast agent`" in run("run", "--data-dir", tmp_path, "--", "true", status=1).stderr
    assert "needs --duration" in run("run", "--min-chance", "0.5", "--", "true", status=2).stderr


def test_a_job_that_is_named_in_busy_processes_does_not_suspend_itself(tmp_path, nats):
    jobs, owners = (shutil.copy(shutil.which("sleep"), tmp_path / name) for name in ("encoder-job", "encoder-own"))
    # The sensors are real. Other tests load the machine, so here no load counts as busy.
    settings = {"busy_above_percent": 100, "busy_processes": f"{tmp_path}/*", "busy_on_battery": "false"}
    options = {"data_dir": tmp_path / "agent", "sample_every_s": 0.2, "calm_s": 0}
    with Process("agent", "--broker", nats.access.url, **options, **settings) as agent:
        agent.reports(lambda report: report.state == "idle")
        with runner(agent, "--", jobs, 170) as job:
            job.until(
                lambda: jobs.name in [each.name() for each in psutil.Process(job.child.pid).children()], "a start"
            )
            with subprocess.Popen([owners, "170"]) as owner:
                try:
                    job.says("suspended: .*encoder-own is running")
                finally:
                    owner.kill()
            job.says("resumed")
            job.child.terminate()
            assert job.child.wait(60) == -signal.SIGTERM
