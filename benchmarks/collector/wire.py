"""Just enough MQTT 3.1.1 to make load. paho would be the bottleneck, and cannot hold 1,024 connections."""

import socket
import ssl
import struct
import time

from idlecast.protocol.access import Access

PUBLISH, PUBACK, SUBACK, CONNACK, PINGRESP = 3, 4, 9, 2, 13
WINDOW = 200


def _text(value):
    data = value if isinstance(value, bytes) else value.encode()
    return struct.pack("!H", len(data)) + data


def _packet(first, body):
    length, rest = bytearray(), len(body)
    while rest > 127:
        length.append(rest & 127 | 128)
        rest >>= 7
    return bytes([first, *length, rest]) + body


class Wire:
    def __init__(self, access: Access, client_id, will=None):
        self._socket = socket.create_connection(access.address(), timeout=120)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if access.tls:
            trust = ssl.create_default_context(cadata=access.ca_pem)
            self._socket = trust.wrap_socket(self._socket, server_hostname=access.address()[0])
        self._file = self._socket.makefile("rb")
        self._sent = self._unacknowledged = 0
        self.received = []
        flags = 0b10 | (0b101100 if will else 0)  # a clean session; a retained will at QoS 1
        login = (access.username, access.password) if access.username else ()
        head = _text("MQTT") + struct.pack("!BBH", 4, flags | (0b11000000 if login else 0), 600)
        self._socket.sendall(_packet(0x10, head + b"".join(map(_text, (client_id, *(will or ()), *login)))))
        assert self._await(CONNACK)[1] == 0

    def close(self):
        self._file.close()
        self._socket.close()

    def subscribe(self, topic):
        self._socket.sendall(_packet(0x82, b"\0\1" + _text(topic) + b"\0"))
        assert self._await(SUBACK)[2] == 0

    def publish(self, topic, payload, retain=True):
        """At QoS 1, with a window of messages in flight."""
        self._sent += 1
        self._unacknowledged += 1
        self._socket.sendall(_packet(0x32 | retain, _text(topic) + struct.pack("!H", self._sent % 65535 + 1) + payload))
        if self._unacknowledged >= WINDOW:
            self.drain(WINDOW // 2)

    def publish_at_qos_0(self, topic, payload, copies=1):
        self._socket.sendall(_packet(0x30, _text(topic) + payload) * copies)

    def publish_all(self, messages, per_second=None):
        """Returns the rate that it reached."""
        began_s, count = time.monotonic(), 0
        for count, (topic, payload) in enumerate(messages, 1):
            if per_second and (early_s := began_s + count / per_second - time.monotonic()) > 0:
                time.sleep(early_s)
            self.publish(topic, payload)
        self.drain()
        return count / (time.monotonic() - began_s)

    def drain(self, down_to=0):
        while self._unacknowledged > down_to:
            self._read()

    def ping(self):
        self._socket.sendall(b"\xc0\0")
        self._await(PINGRESP)

    def next_payload(self):
        while not self.received:
            self._read()
        return self.received.pop(0)

    def _await(self, kind):
        while (packet := self._read())[0] != kind:
            pass
        return packet[1]

    def _read(self):
        kind, length, shift = self._file.read(1)[0] >> 4, 0, 0
        while (digit := self._file.read(1)[0]) > 127:
            length, shift = length | (digit & 127) << shift, shift + 7
        body = self._file.read(length | digit << shift)
        if kind == PUBACK:
            self._unacknowledged -= 1
        elif kind == PUBLISH:
            self.received.append(body[2 + int.from_bytes(body[:2]) :])
        return kind, body
