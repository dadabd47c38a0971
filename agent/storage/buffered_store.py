"""The agent's working copy of its store. Observation and forecasts go on while the disk is full."""

import logging
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from idlecast.agent.storage.history_builder import extended
from idlecast.agent.storage.store import LOAD_DAYS, Change, Store
from idlecast.agent.tracker import Rewind, Tracker
from idlecast.models.forecaster import Fits, Forecaster
from idlecast.models.history import DAY, History
from idlecast.runtime.database import is_corruption, set_aside
from idlecast.runtime.database_errors import explain_error
from idlecast.runtime.errors import Failure

log = logging.getLogger(__name__)


def _drain_numpy_cache() -> None:
    """numpy keeps up to seven freed blocks of each size under 1 KiB, which adds megabytes over a month.

    A block that is taken out and enlarged is really freed afterwards.
    """
    for size in range(1, 1024):
        for block in [np.empty(size, np.uint8) for _ in range(7)]:
            block.resize(1024, refcheck=False)


class Memory:
    def __init__(self, folder: Path, forecaster: Forecaster) -> None:
        self.store = Store(folder, owner=True)
        self.tracker = Tracker()
        self.fits: Fits = {}
        self.problem: str | None = None
        self._forecaster = forecaster
        self._unsaved: list[Change] = []
        self._saved = History.from_rows([], [], 0)
        self._seen: int | None = None
        with self.guarded():
            self.tracker = self.store.tracker()
        self.refresh()

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Turns a failure of the store into a reported problem, and replaces a corrupt database."""
        try:
            yield
        except sqlite3.Error as error:
            problem = f"cannot use {self.store.path} {explain_error(error)}. New records wait in memory"
            if is_corruption(error):
                self._start_afresh(error)
            elif problem != self.problem:
                self.problem = problem
                log.error("%s", problem)

    def _start_afresh(self, cause: sqlite3.Error) -> None:
        self.store.close()
        set_aside(self.store.path, cause)
        try:
            self.store, self._seen = Store(self.store.path.parent, owner=True), None
        except Failure as error:
            self.problem = str(error)

    def note(self, changes: Sequence[Change]) -> None:
        self._unsaved += changes

    def save(self) -> None:
        with self.guarded():
            self.store.commit(self._unsaved, self.tracker)
            saved, self._unsaved, self.problem = self._unsaved, [], None
            if any(isinstance(change, Rewind) for change in saved):
                self._seen = None
                self.refresh()
            else:
                self._saved = extended(self._saved, saved, None)

    def refresh(self) -> bool:
        """Takes up what a refit or an import has written. Whether there was anything."""
        with self.guarded():
            if (seen := self.store.outside_changes()) != self._seen:
                now_s = self.tracker.ledger.cursor_s if self.tracker.ledger else 0
                self.fits = self.store.fits()
                since_s = self._forecaster.reach_s(self.fits, now_s)
                self._saved, self._seen = self.store.history(since_s, now_s - LOAD_DAYS * DAY), seen
                return True
        return False

    def drop_fits(self) -> None:
        with self.guarded():
            self.store.drop_fits()
        self.fits, self._seen = {}, None

    def prune(self, history_days: int) -> None:
        with self.guarded():
            self.store.prune(history_days)
        _drain_numpy_cache()
        self._seen = None
        self.refresh()

    def history(self) -> History:
        return extended(self._saved, self._unsaved, self.tracker.ledger)
