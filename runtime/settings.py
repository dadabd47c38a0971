"""The settings that the agent and the collector share."""

from pathlib import Path
from typing import Annotated

import msgspec

DEFAULT_KEEPALIVE_S = 20
MIN_KEEPALIVE_S = 2
MAX_KEEPALIVE_S = 3600
LONGEST_RETRY_S = 60
"""The longest that an agent waits between two attempts to reach its broker."""


class CommonSettings(msgspec.Struct, frozen=True, kw_only=True):
    """Each field is a flag, an `IDLECAST_*` variable and a TOML key. A `ValueError` from `__post_init__` reaches
    the user as it is."""

    data_dir: Path
    fleet: str = "default"
    broker: str | None = None
    broker_user: str | None = None
    broker_password_file: Path | None = None
    broker_ca_file: Path | None = None
    trust_system_ca: bool = False
    proxy: str | None = None
    """May hold a password, so it is never shown and has no flag."""
    proxy_password_file: Path | None = None
    keepalive_s: Annotated[int, msgspec.Meta(ge=MIN_KEEPALIVE_S, le=MAX_KEEPALIVE_S)] = DEFAULT_KEEPALIVE_S
