"""SIGKILL of the agent, the broker and the collector at seeded random moments."""

import os
import random
import signal
import time
from collections import Counter
from contextlib import ExitStack, closing, suppress
from typing import NamedTuple

from idlecast.agent.store import Store
from idlecast.collector.broker.embedded import read_state
from tests.support.brokers import Mosquitto
from tests.support.processes import Process, agent_records, collected_records
from tests.support.waiting import free_port

UNLIMITED = {"messages_per_minute": 10**6, "message_burst": 10**6}  # the agent's clock runs 300 times as fast


class Outcome(NamedTuple):
    kills: Counter
    committed: list
    collected: list
    most_lost_s: int


def hurried_agent(folder, broker, **settings):
    """An agent for which each sample is 30 s, starting ten days ago."""
    if not (time_file := folder.with_suffix(".time")).exists():
        time_file.write_text(str(int(time.time()) - 10 * 86400))
    return Process("agent", "--broker", broker, data_dir=folder, script={"step_s": 30}, **settings)


def settle(agent, collector, host):
    """Waits until the collector has all that the agent has committed so far, and returns both up to that point."""
    committed = agent_records(agent.data_dir)
    with suppress(AssertionError):  # the caller's comparison says more
        collector.until(lambda: set(committed) <= set(collected_records(collector.data_dir, host)), "the history")
    latest = {kind: start for kind, start, *_ in committed}
    collected = collected_records(collector.data_dir, host)
    return committed, [record for record in collected if record[1] <= latest.get(record[0], 0)]


def run_rounds(folder, broker_kind, rounds, seed):
    dice, kills, most_lost_s = random.Random(seed), Counter(), 0
    with ExitStack() as stack:
        port = free_port()
        mosquitto = stack.enter_context(Mosquitto(folder, port=port)) if broker_kind == "mosquitto" else None
        where = ["--broker", mosquitto.access.url] if mosquitto else ["--mqtt-port", port]
        collector = Process("collector", *where, "--http-port", 0, data_dir=folder / "collector", **UNLIMITED)
        stack.enter_context(collector)
        agent = stack.enter_context(hurried_agent(folder / "agent", collector.broker))
        host = agent.reports(lambda report: report.connection.acknowledged_at).host
        victims = [victim for _ in range(0, rounds, 3) for victim in dice.sample(("agent", "broker", "collector"), 3)]
        for victim in victims[:rounds]:
            time.sleep(dice.uniform(0.2, 2.5))  # the random moment, which may fall in another's start-up
            if victim == "agent":
                agent.kill()
                with closing(Store(agent.data_dir)) as store:
                    observed_s = int(agent.data_dir.with_suffix(".time").read_text())
                    most_lost_s = max(most_lost_s, observed_s - store.tracker().ledger.cursor_s)
                agent.start()
                agent.reports()
            elif victim == "collector":
                collector.kill()
                collector.start()
            elif mosquitto:
                mosquitto.kill()
                mosquitto.start()
            else:
                data_dir = collector.data_dir
                broker = collector.until(lambda: read_state(data_dir).process(data_dir), "its broker")  # noqa: B023
                os.kill(broker.pid, signal.SIGKILL)
            kills[victim] += 1
        return Outcome(kills, *settle(agent, collector, host), most_lost_s)
