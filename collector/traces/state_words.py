"""What the words in a state column mean."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from idlecast.collector.traces.rows import TraceFile
from idlecast.collector.traces.text import quoted
from idlecast.models.history import BUSY, IDLE, OFF, STATE_NAMES, UNKNOWN, Ints

NO_STATE = -1
_USUAL = {
    word: code
    for code, words in {
        IDLE: "idle available free unclaimed up on online awake wake boot logout logoff loggedout",
        BUSY: "busy inuse used occupied owner active login logon loggedin",
        OFF: "off offline down unavailable shutdown poweroff poweredoff sleep asleep suspend suspended",
        UNKNOWN: "unknown",
    }.items()
    for word in words.split()
}
_YES, _NO = ("1", "1.0", "true", "yes", "y", "t"), ("0", "0.0", "false", "no", "n", "f")


def _key(word: str) -> str:
    return re.sub(r"(?<=[^\W\d])[\s_-]+", "", word.strip().casefold())


def flag_words(column_name: str) -> dict[str, int]:
    """A column called `available` or `in_use` holds yes and no. Not idle is busy, but not up is off."""
    name = _key(column_name).removeprefix("is")
    if _USUAL.get(name, UNKNOWN) == UNKNOWN:
        return {}
    opposite = BUSY if name in ("idle", "free") else OFF if _USUAL[name] == IDLE else IDLE
    return dict.fromkeys(_YES, _USUAL[name]) | dict.fromkeys(_NO, opposite)


class StateWords:
    """The user's mappings come first, then the format's own, then the usual meanings, which are reported."""

    def __init__(self, file: TraceFile, own: Mapping[str, int] = {}, guessed: Mapping[str, int] = {}) -> None:
        self._file = file
        self._given = {name: code for code, name in enumerate(STATE_NAMES)} | dict(own)
        self._given |= {_key(word): STATE_NAMES.index(state) for word, state in file.options.states.items()}
        self._usual = _USUAL | dict(guessed)
        self._guesses: dict[str, int] = {}

    def knows(self, word: str) -> bool:
        return _key(word) in self._given or _key(word) in self._usual

    def given(self, word: str, default: int) -> int:
        return self._given.get(word, default)

    def _code(self, word: str) -> int:
        key = _key(word)
        if key in self._usual and key not in self._given:
            self._guesses[key] = self._usual[key]
        return self._given.get(key, self._usual.get(key, NO_STATE))

    def codes(self, cells: Sequence[str]) -> Ints:
        meanings = {word: self._code(word) for word in set(cells)}
        return np.fromiter(map(meanings.__getitem__, cells), np.int64, len(cells))

    def problem(self, cell: str) -> str:
        word = cell.strip()
        if not word:
            return "the state is empty; write idle, busy, off or unknown"
        example = word if re.fullmatch(r"[\w.-]{1,30}", word) else "WORD"
        return f"{quoted(word)} is not idle, busy, off or unknown; mend it, or map it like --state {example}=idle"

    def finish(self) -> None:
        if self._guesses:
            guesses = ", ".join(f"{word}={STATE_NAMES[code]}" for word, code in sorted(self._guesses.items()))
            self._file.note(f"took the states as {guesses}; change that with --state")
