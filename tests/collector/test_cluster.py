"""A three-node NATS cluster that loses a node."""

import json
import subprocess
import time
from contextlib import ExitStack

import msgspec
import pytest

from idlecast.collector.broker.program import find_nats_server
from idlecast.protocol.access import Access
from idlecast.protocol.messages import Ack, encode
from idlecast.protocol.outbox import InMemoryRecords, Outbox
from idlecast.runtime.children import tied_to_parent
from tests.collector.support import publisher, serving, spells, stored_spells, topic_of
from tests.support.messages import RUN
from tests.support.waiting import free_port, wait_until

HOSTS, RECORDS = 5, 60


class Node:
    def __init__(self, folder, number, routes):
        self.access = Access(f"mqtt://127.0.0.1:{free_port()}")
        config = {
            "server_name": f"node-{number}",
            "listen": "127.0.0.1:-1",
            "jetstream": {"store_dir": str(folder / f"store-{number}"), "limits": {"default_max_consumers": -1}},
            "cluster": {"name": "idlecast", "listen": routes[number], "routes": [f"nats://{r}" for r in routes]},
            "mqtt": {"listen": self.access.url.removeprefix("mqtt://"), "stream_replicas": 3},
        }
        self._config = folder / f"node-{number}.conf"
        self._config.write_text(json.dumps(config))

    def start(self):
        command = [find_nats_server(), "--config", self._config]
        self.process = subprocess.Popen(command, stderr=subprocess.DEVNULL, preexec_fn=tied_to_parent())

    def kill(self):
        self.process.kill()
        self.process.wait()


@pytest.fixture
def nodes(tmp_path):
    routes = [f"127.0.0.1:{free_port()}" for _ in range(3)]
    with ExitStack() as stack:
        nodes = [Node(tmp_path, number, routes) for number in range(3)]
        for node in nodes:
            node.start()
            stack.callback(node.kill)
        yield nodes


class Hosts:
    """The agent's own outbox for each host, on a clock that runs fast so that resends come soon."""

    def __init__(self):
        self.history = spells(RECORDS, int(time.time()) - 86400)
        self.each = {f"host-{n}": (Outbox(f"host-{n}"), InMemoryRecords(self.history)) for n in range(HOSTS)}

    def step(self, connection, upto):
        """Each host observes one more spell, up to `upto`, and sends what is due. True once all is acknowledged."""
        now_s = 4 * time.monotonic()
        while connection.received:
            ack = msgspec.json.decode(connection.received.pop(0).payload, type=Ack)
            outbox, records = self.each[ack.host]
            outbox.handle_ack(ack, records, now_s)
        for outbox, records in self.each.values():
            records.released = min(records.released + 1, upto)
            if connection.ready.is_set() and (batch := outbox.next_batch(records, RUN, now_s)):
                connection.publish(topic_of(batch), encode(batch))
        return all(records.released == upto and outbox.waiting(records) == 0 for outbox, records in self.each.values())


@pytest.mark.parametrize("collector_node", [0, 1], ids=["the collector's node", "the hosts' node"])
def test_no_history_is_lost_when_a_node_is_killed(nodes, tmp_path, collector_node):
    """Whoever was on the dead node moves to the third, as a name with three addresses would make them."""
    hosts = Hosts()
    with (
        serving(tmp_path, nodes[collector_node].access) as collector,
        publisher(nodes[1 - collector_node].access) as connection,
    ):
        wait_until(lambda: hosts.step(connection, RECORDS // 3), "the first records")
        hosts.step(connection, RECORDS)  # so that batches are under way
        nodes[0].kill()
        (connection if collector_node else collector.core.connection).access = nodes[2].access
        wait_until(lambda: hosts.step(connection, RECORDS), "the rest", timeout_s=150)
    assert {host: stored_spells(collector.settings, host) for host in hosts.each} == dict.fromkeys(
        hosts.each, hosts.history
    )
