"""Topic names: `idlecast/v1/<fleet>/<host>/<leaf>`."""

import re
from typing import NamedTuple

from idlecast.runtime.errors import InputError

ROOT = "idlecast/v1"
DEFAULT_FLEET = "default"
REPLAY_PREFIX = "replay-"
STATUS = "status"
FORECAST = "forecast"
HISTORY = "history"
ACK = "ack"
HEARTBEAT = "heartbeat"
# One level deeper than the rest, so that no collector's subscription to `+/+` is sent them all back.
STANDING = "collector/standing"

# No wildcard or separator of MQTT or NATS fits this, so a name can never widen a topic.
ID_PATTERN = "[a-z0-9][a-z0-9-]{0,63}"
_ID = re.compile(ID_PATTERN)
_TOPIC = re.compile(f"{ROOT}/({ID_PATTERN})/({ID_PATTERN})/([a-z]+|{STANDING})")


class Topic(NamedTuple):
    fleet: str
    host: str
    leaf: str

    def __str__(self) -> str:
        return f"{ROOT}/{self.fleet}/{self.host}/{self.leaf}"


def parse_topic(topic: str) -> Topic | None:
    match = _TOPIC.fullmatch(topic)
    return Topic(*match.groups()) if match else None


def check_id(what: str, name: str) -> str:
    if not _ID.fullmatch(name):
        raise InputError(f"{what} {name!r} must be 1 to 64 of a-z, 0-9 and '-', and not start with '-'")
    return name


def is_replayed(fleet: str) -> bool:
    return fleet.startswith(REPLAY_PREFIX)
