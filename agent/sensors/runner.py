"""Runs the sensors on one long-lived thread, so that one which hangs costs its own answer and nothing else."""

import threading
import weakref
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from queue import SimpleQueue

TIMEOUT_S = 1.0
# The agent has the lowest priority, so on a loaded machine a sound sensor is sometimes late.
_LATE_SAMPLES_TOLERATED = 3


@dataclass
class _Batch:
    pending: deque[tuple[str, Callable[[], object]]]
    running: set[str]
    answers: dict[str, object]
    done: threading.Event = field(default_factory=threading.Event)
    is_abandoned: bool = False

    def run(self) -> None:
        while not self.is_abandoned:
            try:
                name, ask = self.pending.popleft()
            except IndexError:
                break
            self.running.add(name)
            try:
                self.answers[name] = ask()
            except Exception as error:
                self.answers[name] = error
            self.running.discard(name)
        self.done.set()


def _work(batches: SimpleQueue[_Batch | None]) -> None:
    while batch := batches.get():
        batch.run()
        del batch  # or the idle thread would keep the sensors alive


class SensorRunner:
    def __init__(self) -> None:
        self.running: set[str] = set()
        self._answers: dict[str, object] = {}
        self._late_samples: dict[str, int] = {}
        self._start_worker()

    def _start_worker(self) -> None:
        self._batches: SimpleQueue[_Batch | None] = SimpleQueue()
        self._retire_worker = weakref.finalize(self, self._batches.put, None)
        threading.Thread(target=_work, args=(self._batches,), name="sensors", daemon=True).start()

    def ask(self, sensors: Mapping[str, Callable[[], object]]) -> dict[str, object]:
        """Each one's answer, in order, or the exception that it raised. One that hangs gives a TimeoutError."""
        pending = deque((name, ask) for name, ask in sensors.items() if name not in self.running)
        for _ in range(len(pending)):
            batch = _Batch(pending, self.running, self._answers)
            self._batches.put(batch)
            if batch.done.wait(TIMEOUT_S):
                break
            # The stuck thread ends when its sensor returns. Another takes over the rest.
            batch.is_abandoned = True
            self._retire_worker()
            self._start_worker()
            if not pending:
                break
        self._late_samples = {name: self._late_samples.get(name, 0) + 1 for name in self.running.copy()}
        answers = {name: self._answers.get(name, TimeoutError()) for name in sensors}
        for name, samples in self._late_samples.items():
            if samples > _LATE_SAMPLES_TOLERATED:
                answers[name] = TimeoutError()
        return answers
