"""Real Slurm daemons, a real broker and a real `Fleet`. The test speaks for the hosts, and steps the bridge itself."""

import time
from contextlib import ExitStack

import pytest
from msgspec.structs import replace

from idlecast.client import Fleet
from idlecast.client._fleet import view_of
from idlecast.client.slurm import dispatcher, guard
from idlecast.client.slurm.bridge import Bridge
from idlecast.client.slurm.commands import Slurm
from idlecast.client.slurm.settings import BridgeSettings
from idlecast.fleet.scheduling.policy import DEFAULT_MIN_CHANCE
from idlecast.models.history import DAY
from idlecast.protocol.messages import encode
from idlecast.protocol.standing import Standing
from idlecast.protocol.topics import STANDING, Topic
from tests.collector.support import publisher
from tests.support.brokers import Mosquitto
from tests.support.messages import sample_forecast
from tests.support.processes import Process
from tests.support.slurm_cluster import Cluster
from tests.support.waiting import wait_until

ON_REAL_SLURM = [pytest.mark.slurm, pytest.mark.timeout(600)]
FOR_EVER = "sleep 3600"
ONLY_ITS_FIRST_RUN_LASTS = f'[ -n "$SLURM_RESTART_COUNT" ] || {FOR_EVER}'
SAFE_S = 30 * DAY


class Site(ExitStack):
    """A host's id is its node's name. `skip_s` moves the fleet's clock on, which times jobs' waits and suspensions."""

    def __init__(self, folder, monkeypatch):
        super().__init__()
        self._folder = folder
        self._monkeypatch = monkeypatch
        self.skip_s = 0
        self.bridge = None
        monkeypatch.setattr(guard, "READ_EVERY_S", 0)
        monkeypatch.setattr(dispatcher, "_EXPLAIN_NEW_JOBS_EVERY_S", 0)

    def open(self, nodes, *settings):
        self.slurm = self.enter_context(Cluster(self._folder / "slurm", nodes, *settings))
        self._monkeypatch.setenv("SLURM_CONF", self.slurm.env["SLURM_CONF"])
        self.broker = self.enter_context(Mosquitto(self._folder))
        self.hosts = self.enter_context(publisher(self.broker.access))
        self.fleet = self.enter_context(Fleet(self.broker.access.url))
        self.view = view_of(self.fleet)
        self.view.clock = self.now_s
        return self.slurm

    def now_s(self):
        return time.time() + self.skip_s

    def enrol(self, host, name=None, **standing):
        standing = Standing(host=host, name=name or host, **standing)
        assert self.hosts.deliver(str(Topic("default", host, STANDING)), encode(standing), retain=True, timeout_s=60)
        wait_until(lambda: self.view.standings.get(host) == standing, "the standing")

    def publish(self, host, state="idle", mean_life_s=SAFE_S, **changes):
        """The forecast lasts for a day."""
        if host not in self.view.standings.rows:
            self.enrol(host)
        now_s = max(int(self.now_s()), self.view.issued_at(host) + 1)
        forecast = sample_forecast(host, now_s, mean_life_s, **({"expires_at": now_s + DAY} | changes))
        self.hosts.send(replace(forecast, now=replace(forecast.now, state=state)))
        wait_until(lambda: self.view.issued_at(host) == now_s, "the forecast")

    def start_bridge(self, slurm=None, min_chance=DEFAULT_MIN_CHANCE, **settings):
        self.bridge = Bridge(self.fleet, BridgeSettings(min_chance, **settings), slurm or Slurm())
        self.bridge.dispatcher.learn_from_accounts()
        self.step()

    def bridge_process(self, *flags):
        return self.enter_context(Process("slurm", "--broker", self.broker.access.url, *flags, env=self.slurm.env))

    def step(self):
        if self.bridge:
            self.bridge.guard.step(self.bridge.dispatcher.awaited)
            self.bridge.dispatcher.step(self.bridge.guard.offers)

    def until(self, condition, what="the condition"):
        def met():
            if result := condition():
                return result
            time.sleep(0.25)  # each look is several processes
            self.step()
            return False

        return wait_until(met, lambda: f"{what}\n{self.describe()}")

    def settle(self):
        """Until the bridge has nothing left to change."""
        self.until(lambda: not self.bridge.rehearse(), "the bridge to settle")

    def has_job(self, job, *expected):
        self.until(lambda: self.slurm.job(job)[: len(expected)] == expected, f"job {job} to be {expected}")

    def has_reason(self, node, reason):
        self.until(lambda: self.slurm.reason(node) == reason, f"{node} to have the reason {reason}")

    def keeps_waiting(self, job):
        """Slurm's scheduler and then the bridge have both looked at it again, and left it."""
        since_s = time.time()

        def was_looked_at():
            shown = self.slurm.run("env", "SLURM_TIME_FORMAT=%s", "scontrol", "--oneliner", "show", "job", job)
            assert "JobState=PENDING" in shown, self.describe()
            return int(shown.partition("LastSchedEval=")[2].split()[0]) > since_s

        self.until(was_looked_at, f"Slurm to look at job {job}")
        self.step()
        assert (self.slurm.job(job), self.slurm.field(job, "Reservation")) == (("PENDING",), "(null)")

    def describe(self):
        columns = "--Format=JobArrayID:8,State:11,NodeList:10,Reservation:30,Reason:30,admin_comment:"
        queue = self.slurm.run("squeue", "--states=all", columns)
        return "\n".join([queue, self.slurm.run("sinfo", "--Node", "--format=%N %T %E"), *self.slurm.reservations()])
