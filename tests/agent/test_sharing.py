"""`share_history`, changed while the agent talks to a real collector."""

import time

from msgspec.structs import replace

from idlecast.agent.agent import Agent
from idlecast.agent.settings import AgentSettings
from idlecast.protocol.access import Access
from tests.support.machine import Machine, live
from tests.support.processes import Process, agent_records, collected_records
from tests.support.waiting import wait_until


def test_sharing_stops_and_starts_at_once(tmp_path):
    machine, settings = Machine(int(time.time())), AgentSettings(data_dir=tmp_path)

    def add_spells(share_history):
        with agent.lock:
            agent.reconfigure(replace(settings, share_history=share_history))
            live(agent, machine, 10, load=90)
            live(agent, machine, 20)
        wait_until(lambda: waiting() == 0)
        return collected_records(collector.data_dir, "host-1")

    def waiting():
        with agent.lock:
            return agent.publisher.connection_status().waiting

    with Process("collector", "--mqtt-port", 0, "--http-port", 0, data_dir=tmp_path / "collector") as collector:
        agent = Agent(settings, "host-1", Access(collector.broker), machine.sensors(settings))
        collector.until(collector.is_healthy, "health")
        agent.publisher.connection.start_or_fail(30)
        try:
            shared = add_spells(True)
            assert shared and add_spells(False) == shared != agent_records(tmp_path)
            assert add_spells(True) == agent_records(tmp_path)
        finally:
            agent.close()
