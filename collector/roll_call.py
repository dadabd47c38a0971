"""After each connect, the collector asks every host that is on offer whether it is still there. Pure.

A broker that restarts forgets its clients' wills. A host that died meanwhile would stay on offer, here and in the
retained messages, until its forecast expired.
"""

from collections import OrderedDict
from collections.abc import Iterable


class RollCall:
    """Times are by the monotonic clock."""

    def __init__(self, hosts: Iterable[str] = ()) -> None:
        self._to_ask = OrderedDict.fromkeys(hosts)
        self._asked_at: OrderedDict[str, float] = OrderedDict()

    def __len__(self) -> int:
        """How many hosts are not accounted for."""
        return len(self._to_ask) + len(self._asked_at)

    def next_to_ask(self, most: int, now: float) -> list[str]:
        hosts = [self._to_ask.popitem(last=False)[0] for _ in range(min(most, len(self._to_ask)))]
        self._asked_at.update(dict.fromkeys(hosts, now))
        return hosts

    def heard_from(self, host: str) -> None:
        self._to_ask.pop(host, None)
        self._asked_at.pop(host, None)

    def take_absent(self, asked_before: float) -> list[str]:
        """The hosts that were asked before this time and have not answered."""
        absent = []
        while self._asked_at and next(iter(self._asked_at.values())) < asked_before:
            absent.append(self._asked_at.popitem(last=False)[0])
        return absent
