"""Notices two machines that publish under one host id.

A restart is A, B. A restart with a message that came late is A, B, A, B. Only two live runs go on to
A, B, A, B, A. A repeated message is no sign of life, so each carries a mark that is new when the message is.
"""

from collections import deque
from dataclasses import dataclass, field

QUIET_S = 900
"""Three publishing periods with no alternation end the verdict."""
_RETURNS_OF_A_CLONE = 3
_REMEMBERED = 64


@dataclass(slots=True)
class _Turns:
    changed_at: float
    returns: int = 0
    heard: deque[tuple[str, int]] = field(default_factory=lambda: deque(maxlen=_REMEMBERED))
    runs: deque[str] = field(default_factory=lambda: deque(maxlen=_REMEMBERED))


class CloneWatch:
    def __init__(self) -> None:
        self._last: dict[str, tuple[str, int]] = {}
        self._turns: dict[str, _Turns] = {}

    def hear(self, host: str, run_id: str, mark: int, now_s: float) -> bool:
        """Notes a live forecast or batch. True if it came from another run than the one before."""
        sign = (run_id, mark)
        last = self._last.get(host, sign)
        turns = self._turns.get(host)
        if turns and now_s - turns.changed_at > QUIET_S:
            del self._turns[host]
            turns = None
        if turns and sign in turns.heard:
            return False
        self._last[host] = sign
        changed = run_id != last[0]
        if changed:
            if turns is None:
                turns = self._turns[host] = _Turns(now_s)
                turns.heard.append(last)
            if run_id in turns.runs:
                turns.returns += 1
                turns.changed_at = now_s
            elif turns.returns < _RETURNS_OF_A_CLONE:  # a new run: what came late before it proves nothing
                turns.returns, turns.changed_at = 0, now_s
            if last[0] not in turns.runs:
                turns.runs.append(last[0])
        if turns:
            turns.heard.append(sign)
        return changed

    def remaining_s(self, host: str, now_s: float) -> float:
        """How much longer the host counts as a clone; 0 if it does not."""
        turns = self._turns.get(host)
        if turns is None or turns.returns < _RETURNS_OF_A_CLONE:
            return 0
        return max(turns.changed_at + QUIET_S - now_s, 0)

    def forget(self, host: str) -> None:
        self._last.pop(host, None)
        self._turns.pop(host, None)
