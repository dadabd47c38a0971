"""A paho client that is cheaper for each message. It overrides private methods, which is why paho is pinned."""

import io
import struct

from paho.mqtt.client import PUBACK, PUBLISH, Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode

READ_BYTES = 65536


class BufferedClient(Client):
    """paho makes about nine system calls for each message. This reads, and acknowledges, all that has come at once."""

    def __init__(self, client_id: str, clean_session: bool) -> None:
        super().__init__(CallbackAPIVersion.VERSION2, client_id, clean_session, reconnect_on_failure=False)
        self._unread, self._unread_bytes, self._may_read = io.BytesIO(), 0, True
        self._pubacks = bytearray()

    def loop_read(self, max_packets: int = 1) -> MQTTErrorCode:
        self._may_read = True  # once only, or a flood would keep this from ever writing
        while (code := super().loop_read()) == MQTTErrorCode.MQTT_ERR_SUCCESS and self._unread_bytes:
            if self.on_message and not self._in_packet["command"]:  # paho is between packets
                for message in self._plain_messages():
                    self.on_message(self, None, message)
                    if message.qos:
                        self._send_puback(message.mid)
        if self._pubacks:
            self._packet_queue(PUBACK, bytes(self._pubacks), 0, 1)
            self._pubacks.clear()
        return code

    def _plain_messages(self) -> list[MQTTMessage]:
        """Takes the whole messages of QoS 0 or 1 and under 16 KiB that come next. All else is left to paho."""
        data, at, messages = self._unread.getvalue(), self._unread.tell(), []
        while len(data) - at > 4 and data[at] & 0xF4 == PUBLISH and (data[at + 1] < 128 or data[at + 2] < 128):
            head, low, high = data[at : at + 3]
            body, length = (at + 2, low) if low < 128 else (at + 3, low - 128 + 128 * high)
            topic_end = body + 2 + int.from_bytes(data[body : body + 2])
            payload_at, end = topic_end + (head & 2), body + length  # QoS 1 adds a two-byte id
            if not payload_at <= end <= len(data):
                break
            message = MQTTMessage(int.from_bytes(data[topic_end:payload_at]), data[body + 2 : topic_end])
            message.qos, message.retain, message.dup = head >> 1 & 1, bool(head & 1), bool(head & 8)
            message.payload, at = data[payload_at:end], end
            messages.append(message)
        self._unread_bytes = len(data) - self._unread.seek(at)
        return messages

    def _sock_recv(self, bufsize: int) -> bytes:
        if not self._unread_bytes:
            if not self._may_read:
                raise BlockingIOError
            self._may_read, arrived = False, super()._sock_recv(READ_BYTES)
            self._unread, self._unread_bytes = io.BytesIO(arrived), len(arrived)
        data = self._unread.read(bufsize)
        self._unread_bytes -= len(data)
        return data

    def _send_puback(self, mid: int) -> MQTTErrorCode:
        self._pubacks += struct.pack("!BBH", PUBACK, 2, mid)
        return MQTTErrorCode.MQTT_ERR_SUCCESS
