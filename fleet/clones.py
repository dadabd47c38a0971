"""Notices two machines that publish under one host id.

A restart is A, B. A restart with a message that came late is A, B, A, B. Only two live runs go on to
A, B, A, B, A. A repeated message is no sign of life, so each carries a message_id that is new when the message is.
"""

from collections import deque
from dataclasses import dataclass, field

QUIET_S = 900
"""Three publishing periods with no alternation end the verdict."""
_RETURNS_OF_A_CLONE = 3
_REMEMBERED = 64


@dataclass(slots=True)
class _RunSwitches:
    changed_at: float
    returns: int = 0
    messages: deque[tuple[str, int]] = field(default_factory=lambda: deque(maxlen=_REMEMBERED))
    runs: deque[str] = field(default_factory=lambda: deque(maxlen=_REMEMBERED))


class CloneDetector:
    def __init__(self) -> None:
        self._last: dict[str, tuple[str, int]] = {}
        self._switches: dict[str, _RunSwitches] = {}

    def observe(self, host: str, run_id: str, message_id: int, now_s: float) -> bool:
        """Notes a live forecast or batch. True if it came from another run than the one before."""
        message = (run_id, message_id)
        last = self._last.get(host, message)
        switches = self._switches.get(host)
        if switches and now_s - switches.changed_at > QUIET_S:
            del self._switches[host]
            switches = None
        if switches and message in switches.messages:
            return False
        self._last[host] = message
        changed = run_id != last[0]
        if changed:
            if switches is None:
                switches = self._switches[host] = _RunSwitches(now_s)
                switches.messages.append(last)
            if run_id in switches.runs:
                switches.returns += 1
                switches.changed_at = now_s
            elif switches.returns < _RETURNS_OF_A_CLONE:  # a new run: what came late before it proves nothing
                switches.returns = 0
                switches.changed_at = now_s
            if last[0] not in switches.runs:
                switches.runs.append(last[0])
        if switches:
            switches.messages.append(message)
        return changed

    def remaining_s(self, host: str, now_s: float) -> float:
        """How much longer the host counts as a clone; 0 if it does not."""
        switches = self._switches.get(host)
        if switches is None or switches.returns < _RETURNS_OF_A_CLONE:
            return 0
        return max(switches.changed_at + QUIET_S - now_s, 0)

    def forget(self, host: str) -> None:
        self._last.pop(host, None)
        self._switches.pop(host, None)
