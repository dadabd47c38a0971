"""The messages between an agent and its readers, and the checks that every reader applies. Unknown fields are ignored.

A *run* is one connection of one agent process. `status` and `forecast` name theirs, so that a reader can drop
a last will that arrives after a newer run has begun.
"""

from typing import Annotated, Literal, Protocol, TypeVar

import msgspec
from msgspec import Meta, Struct

from idlecast.models.forecast import LAST_TIME_S, Count, Name, Now, Percent, Prediction, Share, Time
from idlecast.models.history import HOUR, StateName
from idlecast.protocol.topics import ID_PATTERN, Topic, is_replayed

VERSION = 1
MAX_BYTES = 65536
MAX_DEPTH = 16
MAX_RECORDS = 200
PUBLISH_EVERY_S = 300
FORECAST_LIFE_S = 660  # outlasts one lost forecast
MAX_FORECAST_LIFE_S = 86400
MAX_CLOCK_AHEAD_S = 120
MAX_REPLAY_SPEED = 1e7
MAX_GPU_MODELS = 4

Id = Annotated[str, Meta(pattern=f"^{ID_PATTERN}$(?!\\n)")]
Label = Annotated[str, Meta(max_length=100)]
UtcOffset = Annotated[int, Meta(ge=-86400, le=86400)]
StatusName = Literal["online", "paused", "stopped", "lost"]
Fault = Literal["oversized", "nested", "malformed", "version", "invalid", "wrong_host", "wrong_fleet"]


class BadMessage(ValueError):
    def __init__(self, fault: Fault, detail: str) -> None:
        super().__init__(detail)
        self.fault = fault


class Run(Struct, frozen=True):
    """One connection of one agent process."""

    id: Id
    started_ms: Count


class ReplayClock(Struct, frozen=True):
    """A replayed fleet's time: it read `replay_at` at the real time `wall_at`, and runs `speed` times as fast."""

    replay_at: Annotated[float, Meta(ge=0, le=LAST_TIME_S)]
    wall_at: Annotated[float, Meta(ge=0, le=LAST_TIME_S)]
    speed: Annotated[float, Meta(gt=0, le=MAX_REPLAY_SPEED)]

    def now_s(self, wall_s: float) -> float:
        return self.replay_at + (wall_s - self.wall_at) * self.speed


class Status(Struct, frozen=True, kw_only=True):
    """Retained, and the last will. With `forget`, the host asks the collector to erase all that it holds of it."""

    version: int = VERSION
    host: Id
    run: Run
    status: StatusName
    forget: bool = False


class Gpu(Struct, frozen=True, omit_defaults=True):
    """`count` graphics cards of one model, each with `memory_bytes` if the driver tells."""

    model: Annotated[str, Meta(max_length=48)]
    count: Annotated[int, Meta(ge=1, le=1024)] = 1
    memory_bytes: Count | None = None


class Hardware(Struct, frozen=True):
    """What a job can count on. Both memory figures are capped by the agent's control group."""

    memory_bytes: Count
    free_memory_bytes: Count
    architecture: Annotated[str, Meta(max_length=16)]
    system: Annotated[str, Meta(max_length=16)]
    gpus: Annotated[tuple[Gpu, ...], Meta(max_length=MAX_GPU_MODELS)] = ()


class Forecast(Prediction, frozen=True, kw_only=True):
    """Retained. `clock_offset_s` was added to the host's own times to make these; `history` keeps the host's."""

    version: int = VERSION
    host: Id
    run: Run
    issued_at: Time
    expires_at: Time
    now: Now
    label: Label | None = None
    policy: Name | None = None
    utc_offset_s: UtcOffset = 0
    clock_offset_s: Annotated[int, Meta(ge=-LAST_TIME_S, le=LAST_TIME_S)] = 0
    synthetic: bool = False
    replay: ReplayClock | None = None
    hardware: Hardware | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.expires_at - self.issued_at <= MAX_FORECAST_LIFE_S:
            raise ValueError(f"expires_at must be 0 to {MAX_FORECAST_LIFE_S} s after issued_at")


class Spell(Struct, frozen=True, tag="spell", tag_field="kind"):
    """A finished run of one state."""

    state: StateName
    start: Time
    end: Time

    def __post_init__(self) -> None:
        if self.end <= self.start:
            raise ValueError("a spell ends after it starts")


class Hour(Struct, frozen=True, tag="hour", tag_field="kind"):
    """The indicators of one whole UTC hour. `idle_fraction` is a share of `observed_s`."""

    start: Time
    utc_offset_s: UtcOffset
    observed_s: Annotated[int, Meta(gt=0, le=HOUR)]
    idle_fraction: Share
    idle_intervals: Annotated[int, Meta(ge=0, le=HOUR)]
    mean_interval_s: Annotated[float, Meta(ge=0, le=HOUR)]
    mean_load: Percent | None

    def __post_init__(self) -> None:
        if self.start % HOUR:
            raise ValueError("an hour starts on a whole UTC hour")


class HistoryBatch(Struct, frozen=True, kw_only=True):
    """Records numbered `first`, `first` + 1, ... within `stream`. With no records it only asks for an `ack`."""

    version: int = VERSION
    host: Id
    run: Run
    stream: Id
    oldest: Annotated[int, Meta(ge=1, le=2**53)]
    first: Annotated[int, Meta(ge=1, le=2**53)]
    records: Annotated[tuple[Spell | Hour, ...], Meta(max_length=MAX_RECORDS)]
    echo: Count = 0

    def __post_init__(self) -> None:
        if self.first < self.oldest:
            raise ValueError("first is below oldest")


class Ack(Struct, frozen=True, kw_only=True):
    """The collector has committed all of `stream` that the agent still holds, up to the number `upto`.

    With no `stream`, the collector has just started and asks the agent where it stands. `echo` repeats the
    batch's, which lets the agent time the round trip and so compare its clock with `collector_time`.
    """

    version: int = VERSION
    host: Id
    stream: Id | None
    upto: Count
    collector_time: Time
    echo: Count = 0
    clone: bool = False
    forgotten: bool = False


class _AboutAHost(Protocol):
    @property
    def host(self) -> str: ...


Message = TypeVar("Message", bound=_AboutAHost)


class _Versioned(Struct):
    version: int


_VERSIONED = msgspec.json.Decoder(_Versioned)
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
_ONE_BRACKET = bytes.maketrans(b"{}", b"[]")


def encode(message: _AboutAHost) -> bytes:
    return msgspec.json.encode(message)


def _too_deep(payload: bytes) -> bool:
    """Peels one level of brackets at a time. The parser recurses, so it must not be the one to find out."""
    if b"\\" in payload:
        payload = payload.replace(b"\\\\", b"").replace(b'\\"', b"")
    # Dropping two neighbouring quotes leaves every bracket on its side of them, and usually no quote at all.
    structure = payload.translate(_ONE_BRACKET, _NOT_STRUCTURE).replace(b'""', b"")
    brackets = b"".join(structure.split(b'"')[::2])
    for _ in range(MAX_DEPTH):
        peeled = brackets.replace(b"[]", b"")
        if len(peeled) == len(brackets):
            return brackets.count(b"[") > MAX_DEPTH
        brackets = peeled
    return b"[" in brackets


def decode(kind: type[Message], topic: Topic, payload: bytes | bytearray) -> Message:
    """The message in `payload`, or `BadMessage`; nothing else is raised whatever the bytes are."""
    if len(payload) > MAX_BYTES:
        raise BadMessage("oversized", f"{len(payload)} bytes is over the limit of {MAX_BYTES}")
    if _too_deep(bytes(payload)):
        raise BadMessage("nested", f"nested deeper than {MAX_DEPTH} levels")
    try:
        version = _VERSIONED.decode(payload).version
        message = msgspec.json.decode(payload, type=kind) if version == VERSION else None
    except msgspec.ValidationError as error:
        raise BadMessage("invalid", str(error)[:200]) from None
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise BadMessage("malformed", str(error)[:200]) from None
    if message is None:
        raise BadMessage("version", f"version {str(version)[:20]} is unknown; upgrade this reader")
    if message.host != topic.host:
        raise BadMessage("wrong_host", f"it claims to be host {message.host}")
    if isinstance(message, Forecast) and (message.replay is not None) != is_replayed(topic.fleet):
        raise BadMessage("wrong_fleet", "replayed forecasts, and only they, belong in a fleet named replay-...")
    return message
