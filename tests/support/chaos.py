"""Seeded faults, one at a time, against a real fleet: kills, stalled links and full disks.

One agent runs on a hurried clock and makes history. Another, the witness, runs in real time and stops being free
during each fault; the collector and a `Fleet` are then watched until neither offers it. A third, the bystander, is
idle throughout, and is watched as the Slurm bridge would watch it.
"""

import itertools
import random
import signal
import threading
import time
from collections import Counter, defaultdict
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import pairwise
from typing import NamedTuple

import psutil

from idlecast.agent.pause import Pause, end_pause, set_pause
from idlecast.agent.storage.store import AgentStore
from idlecast.client import Fleet
from idlecast.client._fleet import verdicts_of
from idlecast.fleet.belief import Verdict
from tests.support.brokers import Mosquitto
from tests.support.disks import Disk
from tests.support.links import Link
from tests.support.processes import Process, agent_records, collected_records, get_json
from tests.support.waiting import free_port, wait_until

UNLIMITED = {"messages_per_minute": 10**6, "message_burst": 10**6}  # the agent's clock is hurried
KILLS = ("kill agent", "kill broker", "kill collector")
STALLS = ("stall hosts' link", "stall client's link", "freeze broker")
FULL_DISKS = ("fill agent's disk", "fill collector's disk")
BACKLOG = "kill collector with a backlog"
FAULTS = (*KILLS, BACKLOG, *STALLS, *FULL_DISKS)
LONG_EVERY, LONG_S = 10, 60
"""Every so many of each kind that lasts, one outlasts all the timeouts."""
OUTAGE_EVERY, OUTAGES_S = 4, (90, 30, 60)
"""Every so many kills of the collector, it stays down for one of these."""
REDELIVERED_WITHIN_S = 35


class Outcome(NamedTuple):
    """The times are by fault: how long the witness stayed on offer in a view called complete, and in any."""

    faults: Counter
    committed: list
    collected: list
    most_lost_s: int
    as_complete_s: dict
    at_all_s: dict
    comebacks: Counter
    """By fault: how often a view that had withdrawn the witness offered it again, though it was not free."""
    evictions: Counter


def hurried_agent(folder, broker, **settings):
    """An agent for which each sample is 30 s, starting a month ago."""
    if not (time_file := folder.with_suffix(".time")).exists():
        time_file.write_text(str(int(time.time()) - 30 * 86400))
    return Process("agent", "--broker", broker, data_dir=folder, script={"step_s": 30}, **settings)


def settle(agent, collector, host):
    """Waits until the collector has all that the agent has committed so far, and returns both up to that point."""
    committed = agent_records(agent.data_dir)
    with suppress(AssertionError):  # the caller's comparison says more
        collector.until(lambda: set(committed) <= set(collected_records(collector.data_dir, host)), "the history")
    latest = {kind: start for kind, start, *_ in committed}
    collected = collected_records(collector.data_dir, host)
    return committed, [record for record in collected if record[1] <= latest.get(record[0], 0)]


class Rig:
    def __init__(self, stack, folder, broker_kind, with_disks, sample_every_s, settings):
        enter, port, self.http_port = stack.enter_context, free_port(), free_port()
        if with_disks:
            self.disks = {name: enter(Disk(folder / name)) for name in ("agent", "witness", "collector")}
        self.mosquitto = enter(Mosquitto(folder, port=port)) if broker_kind == "mosquitto" else None
        where = ["--broker", self.mosquitto.access.url] if self.mosquitto else ["--mqtt-port", port]
        flags = [*where, "--http-port", self.http_port]
        self.collector = enter(Process("collector", *flags, data_dir=folder / "collector", **UNLIMITED, **settings))
        self.hosts_link, self.client_link = enter(Link(self.collector.broker)), enter(Link(self.collector.broker))
        url = self.hosts_link.url
        paced = {"sample_every_s": sample_every_s, **settings}
        self.agent = enter(hurried_agent(folder / "agent", url, **paced))
        self.witness = enter(Process("agent", "--broker", url, data_dir=folder / "witness", script={}, **paced))
        self.bystander = enter(Process("agent", "--broker", url, data_dir=folder / "bystander", script={}, **paced))
        self.fleet = enter(Fleet(self.client_link.url, **settings))
        self.host, self.witness_id = self.agent.reports().host, self.witness.reports().host
        self.most_lost_s, self.fault_name, self.evictions = 0, None, Counter()
        self.bystander_id, self.verdict, self._is_over = self.bystander.reports().host, None, threading.Event()
        bridge = threading.Thread(target=self._watch_bystander)
        bridge.start()
        stack.callback(bridge.join)
        stack.callback(self._is_over.set)

    def _watch_bystander(self):
        while not self._is_over.wait(0.5):
            verdict = verdicts_of(self.fleet, {"node": self.bystander_id})["node"]
            if verdict is not self.verdict and verdict in (Verdict.TAKEN, Verdict.GONE):
                self.evictions[self.fault_name] += 1
            self.verdict = verdict

    def offers(self):
        """For each view that answers: None unless it offers the witness, and else whether it calls itself complete."""
        placement = self.fleet.pick(1)
        found = {"fleet": placement.complete if self.witness_id in [pick.host for pick in placement.hosts] else None}
        with suppress(OSError):
            answer = get_json(f"http://127.0.0.1:{self.http_port}/api/v1/pick?duration=1s")
            is_offered = self.witness_id in [pick["host"] for pick in answer["hosts"]]
            found["collector"] = answer["complete"] if is_offered else None
        return found

    def _has_recovered(self):
        return self.offers() == {"fleet": True, "collector": True} and self.verdict is Verdict.FREE

    def await_recovery(self):
        """Agents may first have to sit out their backoff, and then a `Fleet` its roll call."""
        wait_until(
            lambda: self._has_recovered() or time.sleep(0.3),
            lambda: f"recovery from {self.fault_name}: {self.offers()}, {self.verdict}\n{self.collector.output}",
            timeout_s=240,
        )
        self.agent.reports(lambda report: report.connection.connected)

    def broker_process(self):
        if self.mosquitto:
            return psutil.Process(self.mosquitto.process.pid)
        return self.collector.until(lambda: psutil.Process(self.collector.child.pid).children(), "its broker")[0]

    def leave_backlog(self):
        """The frozen collector is sent the witness's `online` and its forecast, and acknowledges neither."""
        self.collector.child.send_signal(signal.SIGSTOP)
        with self.witness_not_free("is paused"):
            wait_until(lambda: self.fleet.host(self.witness_id).status == "paused", "the witness's pause")
        wait_until(lambda: self.fleet.host(self.witness_id).state == "idle", "the witness's return")

    @contextmanager
    def fault(self, name):
        if name == "kill agent":
            self.agent.kill()
            self.bystander.kill()
            yield
            with closing(AgentStore(self.agent.data_dir)) as store:
                observed_s = int(self.agent.data_dir.with_suffix(".time").read_text())
                self.most_lost_s = max(self.most_lost_s, observed_s - store.tracker().timeline.cursor_s)
            self.agent.start()
            self.bystander.start()
        elif name in ("kill collector", BACKLOG):
            if name == BACKLOG:
                self.leave_backlog()
            self.collector.kill()
            yield
            self.collector.start()
        elif name == "kill broker" and self.mosquitto:
            self.mosquitto.kill()
            yield
            self.mosquitto.start()
        elif name in ("kill broker", "freeze broker"):
            broker = self.broker_process()
            with suppress(psutil.NoSuchProcess):
                broker.send_signal(signal.SIGKILL if name == "kill broker" else signal.SIGSTOP)
            yield
            with suppress(psutil.NoSuchProcess):
                broker.resume()
        elif name in STALLS:
            link = self.hosts_link if name == "stall hosts' link" else self.client_link
            link.stall()
            yield
            link.resume()
        else:
            disks = [self.disks[x] for x in (("agent", "witness") if name == "fill agent's disk" else ("collector",))]
            for disk in disks:
                disk.fill()
            yield
            for disk in disks:
                disk.free()

    @contextmanager
    def witness_not_free(self, how):
        if how == "dies":
            self.witness.kill()
            yield
            self.witness.start()
        elif how == "is paused":
            set_pause(self.witness.data_dir, Pause())
            yield
            end_pause(self.witness.data_dir)
        else:
            self.witness.rewrite(load=90)
            yield
            self.witness.rewrite(load=0)

    def run_round(self, name, how, lasts_s):
        """Returns each answer of `offers` while the witness was not free, with its time."""
        samples, self.fault_name = [], name

        def is_off_offer():
            samples.append((time.monotonic(), offers := self.offers()))
            return set(offers.values()) == {None}

        def watch_for(seconds):
            until_s = time.monotonic() + seconds
            while time.monotonic() < until_s:
                is_off_offer()
                time.sleep(0.5)

        with ExitStack() as absence:
            with self.fault(name):
                absence.enter_context(self.witness_not_free(how))
                samples.append((time.monotonic(), {"fleet": True}))
                watch_for(lasts_s)
            wait_until(
                lambda: (self._is_collector_up() & is_off_offer()) or time.sleep(0.3),
                lambda: f"the end of {name}, as the witness {how}: {samples[-1][1]}\n{self.collector.output}",
            )
            if name == BACKLOG:
                watch_for(REDELIVERED_WITHIN_S)
        return samples

    def _is_collector_up(self):
        with suppress(OSError):
            return get_json(f"http://127.0.0.1:{self.http_port}/healthz")["status"] == "ok"
        return False


def seconds_on_offer(samples, as_complete):
    wanted = {True} if as_complete else {True, False}
    return sum(until_s - from_s for (from_s, offers), (until_s, _) in pairwise(samples) if wanted & {*offers.values()})


def count_comebacks(samples):
    by_view = ([offers[view] is not None for _, offers in samples if view in offers] for view in ("fleet", "collector"))
    return sum(is_offered and not was_offered for history in by_view for was_offered, is_offered in pairwise(history))


def run_rounds(folder, broker_kind, rounds, seed, faults=FAULTS, sample_every_s=0.1, **settings):
    dice, counts, comebacks = random.Random(seed), Counter(), Counter()
    as_complete_s, at_all_s = defaultdict(float), defaultdict(float)
    names = [name for _ in range(0, rounds, len(faults)) for name in dice.sample(faults, len(faults))]
    outages_s = itertools.cycle(OUTAGES_S)
    with ExitStack() as stack:
        rig = Rig(stack, folder, broker_kind, bool(set(faults) & set(FULL_DISKS)), sample_every_s, settings)
        for name in names[:rounds]:
            counts[name] += 1
            lasts_s = dice.uniform(0.2, 2)
            if name in ("kill collector", BACKLOG) and counts[name] % OUTAGE_EVERY == 0:
                lasts_s = next(outages_s)
            elif name in (*STALLS, *FULL_DISKS) and counts[name] % LONG_EVERY == 0:
                lasts_s = LONG_S
            how = "dies" if name == BACKLOG else dice.choice(("turns busy", "turns busy", "is paused", "dies"))
            rig.await_recovery()
            time.sleep(dice.uniform(0, 0.5))  # the random moment
            samples = rig.run_round(name, how, lasts_s)
            as_complete_s[name] = max(as_complete_s[name], seconds_on_offer(samples, as_complete=True))
            at_all_s[name] = max(at_all_s[name], seconds_on_offer(samples, as_complete=False))
            comebacks[name] += count_comebacks(samples)
        rig.await_recovery()
        committed, collected = settle(rig.agent, rig.collector, rig.host)
        times_s = dict(as_complete_s), dict(at_all_s)
        return Outcome(counts, committed, collected, rig.most_lost_s, *times_s, +comebacks, rig.evictions)
