"""Many hosts at once on the embedded broker, each with a connection, a will and a subscription of its own."""

import resource
import time
from contextlib import ExitStack, closing

import msgspec

from benchmarks.collector.fleet import RUN, CollectorProcess, forecast_message, host_id, peak_mib, status_message, topic
from benchmarks.collector.wire import Wire
from idlecast.protocol.messages import Ack, HistoryBatch, Spell, encode
from idlecast.protocol.topics import ACK, HISTORY
from tests.support.waiting import wait_until


def _join(access, number):
    wire, now_s = Wire(access, f"host-{number}", will=status_message(number, "lost")), int(time.time())
    wire.subscribe(topic(number, ACK))
    wire.publish(*status_message(number))
    wire.publish(*forecast_message(number))
    spell = Spell("idle", now_s - 600, now_s)
    batch = HistoryBatch(host=host_id(number), run=RUN, stream="s", oldest=1, first=1, records=(spell,))
    wire.publish(topic(number, HISTORY), encode(batch), retain=False)
    return wire


def run(scratch, count, seconds):
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with CollectorProcess(scratch) as collector:
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
        forecast_message(0)  # runs the models before the clock starts
        with ExitStack() as stack:
            began_s = time.monotonic()
            wires = [stack.enter_context(closing(_join(collector.access, number))) for number in range(count)]
            for wire in wires:
                while msgspec.json.decode(wire.next_payload(), type=Ack).upto != 1:
                    pass
            joined_s = time.monotonic() - began_s
            time.sleep(seconds)
            for wire in wires:
                wire.ping()
            online, broker_mib = collector.hosts(state="idle"), peak_mib(collector.process.children()[0])
        dropped_s = time.monotonic()
        wait_until(lambda: collector.hosts(status="lost") == count, "every will")
        lost_s = time.monotonic() - dropped_s
    print(f"| Connections | All acknowledged, s | On offer {seconds} s later | Broker, peak MiB | All wills seen, s |")
    print(f"|---|---|---|---|---|\n| {count:,} | {joined_s:.1f} | {online:,} | {broker_mib:.0f} | {lost_s:.1f} |")
