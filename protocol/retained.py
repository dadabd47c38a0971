"""Taking a host off the broker."""

import secrets
import threading
import time
from contextlib import closing, suppress

from paho.mqtt.client import MQTTMessage

from idlecast.protocol.access import Access
from idlecast.protocol.connection import Connection
from idlecast.protocol.messages import Ack, BadMessage, Run, Status, decode, encode
from idlecast.protocol.topics import ACK, FORECAST, STANDING, STATUS, Topic
from idlecast.runtime.errors import Failure

TIMEOUT_S = 15


def clear_retained(
    access: Access, fleet: str, host: str, *, forget: bool, confirm_within_s: float = 0, standing: bool = False
) -> bool:
    """Clears the host's retained topics. With `forget`, first asks the collector to erase the host; the request
    queues behind whatever the collector has yet to read. Returns whether a collector confirmed in time.

    Only the collector's login may clear the `standing` too.
    """
    confirmed = threading.Event()
    acks = Topic(fleet, host, ACK)

    def on_ack(message: MQTTMessage) -> None:
        with suppress(BadMessage):
            if decode(Ack, acks, message.payload).forgotten:
                confirmed.set()

    request = Status(host=host, run=Run(secrets.token_hex(8), round(time.time() * 1000)), status="stopped", forget=True)
    sends = [(STATUS, encode(request), False)] * forget + [(FORECAST, b"", True), (STATUS, b"", True)]
    sends += [(STANDING, b"", True)] * standing
    with closing(Connection(access, subscriptions=[(str(acks), 0)], on_message=on_ack)) as connection:
        connection.start_or_fail(TIMEOUT_S)
        for leaf, payload, retain in sends:
            if not connection.deliver(str(Topic(fleet, host, leaf)), payload, retain=retain, timeout_s=TIMEOUT_S):
                raise Failure(f"broker {access.url} did not take the request; try again")
        return confirmed.wait(confirm_within_s)
