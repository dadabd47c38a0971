"""A real slurmctld and real slurmd. They have no authentication, so they start only where there is just loopback."""

import os
import socket
import subprocess
import tempfile
from contextlib import ExitStack, suppress

import psutil

from idlecast.runtime.children import tied_to_parent
from tests.support.waiting import free_port, wait_until

CONFIG = """\
ClusterName=test
SlurmctldHost={hostname}(127.0.0.1)
SlurmctldPort={port}
SlurmUser=root
AuthType=auth/none
CredType=cred/none
AuthInfo=cred_expire=5
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=bf_interval=1,sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
SlurmdTimeout=0
ReturnToService=2
KillWait=1
MailProg=/bin/true
StateSaveLocation={folder}/state
SlurmdSpoolDir={spool}/spool-%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd-%n.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd-%n.log
{nodes}
PartitionName=scavenger Nodes=ALL Default=YES MaxTime=INFINITE State=UP
"""


class Cluster:
    """A node is its name, and any settings: "pc1 CPUs=4". `settings` are more lines for slurm.conf.

    With `workers` false, the nodes exist only in the controller.
    """

    def __init__(self, folder, nodes, *settings, workers=True):
        assert [name for _, name in socket.if_nameindex()] == ["lo"], "run this through .ci/only-loopback"
        self.folder = folder
        self.nodes = [node.split()[0] for node in nodes]
        self._workers = self.nodes if workers else []
        (folder / "state").mkdir(parents=True)
        lines = ["NodeName=DEFAULT CPUs=1"]
        for number, node in enumerate(nodes):
            hostname = "" if "NodeHostname" in node else "NodeHostname=localhost"
            lines.append(
                f"NodeName={node} {hostname} NodeAddr=127.0.0.1 Port={free_port() if workers else 2000 + number}"
            )
        # It holds Unix sockets, whose paths must be shorter than a test's folder may be.
        self._spool = tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True)
        hostname = socket.gethostname().partition(".")[0]
        places = {"hostname": hostname, "port": free_port(), "folder": folder, "spool": self._spool.name}
        config = "\n".join([CONFIG, *settings, ""])
        (folder / "slurm.conf").write_text(config.format(nodes="\n".join(lines), **places))
        self.env = {"SLURM_CONF": str(folder / "slurm.conf")}
        self._stack = ExitStack()

    def __enter__(self):
        with ExitStack() as stack:
            stack.enter_context(self._spool)
            stack.callback(self._kill_stray_jobs)
            self._start(stack, "slurmctld")
            wait_until(lambda: "is UP" in self.run("scontrol", "ping", check=False), "slurmctld")
            for node in self._workers:
                self._start(stack, "slurmd", "-N", node)
            wait_until(lambda: all(self.state(node) == "idle" for node in self._workers), "slurmd")
            stack.callback(self._cancel_all)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def _start(self, stack, *command):
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        daemon = subprocess.Popen([*command, "-D"], env=os.environ | self.env, preexec_fn=tied_to_parent(), **quiet)
        stack.callback(daemon.wait)
        stack.callback(daemon.kill)

    def _kill_stray_jobs(self):
        """Slurm loses track of a job whose node was set down. Its slurmstepd still writes to this cluster's log."""
        for process in psutil.process_iter(["name"]):
            with suppress(psutil.Error):
                files = process.open_files() if process.info["name"] == "slurmstepd" else ()
                if any(file.path.startswith(f"{self.folder}/") for file in files):
                    for stray in (*process.children(recursive=True), process):
                        stray.kill()

    def _cancel_all(self):
        self.run("scancel", "--user=root", check=False)
        # Without its slurmd, a job is never seen to end.
        wait_until(lambda: not self._workers or not self.run("squeue", "--noheader"), "the jobs to end")

    def run(self, *command, check=True):
        done = subprocess.run(command, env=os.environ | self.env, cwd=self.folder, capture_output=True, text=True)
        assert not (check and done.returncode), done.stdout + done.stderr
        return done.stdout.strip()

    def state(self, node):
        return self.run("sinfo", "--noheader", f"--nodes={node}", "--format=%T").partition("\n")[0]

    def reason(self, node):
        return self.run("sinfo", "--noheader", f"--nodes={node}", "--format=%E").partition("\n")[0]

    def submit(self, time, script, *options):
        return self.run("sbatch", "--parsable", f"--time={time}", f"--wrap={script}", *options)

    def job(self, job_id):
        """Its state, and its node if it has one."""
        return tuple(self.run("squeue", "--noheader", "--states=all", f"--jobs={job_id}", "--format=%T %N").split())

    def field(self, job_id, name):
        return self.run("squeue", "--noheader", "--states=all", f"--jobs={job_id}", f"--Format={name}:")

    def reservations(self):
        lines = self.run("scontrol", "--oneliner", "show", "reservation").splitlines()
        return [line for line in lines if line.startswith("ReservationName=")]
