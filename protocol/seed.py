"""A page of the collector's latest messages, from which a subscriber of a large fleet fills its view."""

import msgspec

from idlecast.protocol.messages import Status
from idlecast.protocol.standing import Standing

MAX_SEED_PAGE = 2000


class Seed(msgspec.Struct, frozen=True):
    """`forecast` is a forecast message, or null."""

    status: Status
    forecast: msgspec.Raw


class SeedPage(msgspec.Struct, frozen=True):
    """`after` asks for the next page, and is null on the last."""

    fleet: str
    after: str | None
    hosts: list[Seed]
    standings: list[Standing] = []
