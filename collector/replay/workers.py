"""Where hosts are replayed: in this process, in local processes or on a Dask cluster. Results keep the hosts' order."""

import logging
import multiprocessing
import os
import re
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from idlecast.collector.replay.one_host import HostResult
from idlecast.collector.traces.host import HostTrace
from idlecast.models.history import DAY
from idlecast.runtime.errors import Failure, InputError

Batch = list[HostTrace]
Work = Callable[[Batch], list[HostResult]]
Results = Generator[HostResult, None, None]

# A task of about a host-year outweighs the cost of sending it, and still spreads a small fleet over the workers.
BATCH_SPAN_S, BATCH_HOSTS = 200 * DAY, 50
TASKS_PER_WORKER = 3
CONNECT_TIMEOUT_S = 10
_ADDRESS = re.compile(r"(?:tcp://|tls://)?(?:[\w.-]+|\[[0-9a-fA-F:]+\]):([0-9]{1,5})")
_KILLED = "each worker that took it died, perhaps for lack of memory; try it alone with --host"


def _batches(traces: Iterable[HostTrace]) -> Iterator[Batch]:
    batch: Batch = []
    span_s = 0
    for trace in traces:
        batch.append(trace)
        span_s += trace.history.end_s - trace.history.born_s
        if span_s >= BATCH_SPAN_S or len(batch) >= BATCH_HOSTS:
            yield batch
            batch, span_s = [], 0
    if batch:
        yield batch


def _sent_ahead(
    traces: Iterable[HostTrace], submit: Callable[[Batch], Any], workers: Callable[[], int]
) -> Iterator[tuple[Batch, Any]]:
    """Each batch with its future. Only a few are sent ahead, which bounds the memory at both ends."""
    sent: deque[tuple[Batch, Any]] = deque()
    for batch in _batches(traces):
        sent.append((batch, submit(batch)))
        while len(sent) >= TASKS_PER_WORKER * workers():
            yield sent.popleft()
    while sent:
        yield sent.popleft()


def in_this_process(work: Work, traces: Iterable[HostTrace]) -> Results:
    for trace in traces:
        yield from work([trace])


def _end_with(stop: Any) -> None:
    """A worker leaves Ctrl-C to its parent, and ends when the parent closes the pipe or is killed."""

    def wait() -> None:
        stop.poll(None)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=wait, daemon=True).start()


class _Pool:
    """Local processes, which are started afresh when one dies."""

    def __init__(self, work: Work, size: int) -> None:
        self._work, self._size = work, size
        self._worker_end, self._own_end = multiprocessing.Pipe(duplex=False)
        self._executor = self._start()

    def _start(self) -> ProcessPoolExecutor:
        # Not forked: the progress bar has a thread running.
        return ProcessPoolExecutor(self._size, multiprocessing.get_context("spawn"), _end_with, (self._worker_end,))

    def submit(self, batch: Batch) -> Future[list[HostResult]]:
        try:
            return self._executor.submit(self._work, batch)
        except BrokenProcessPool:
            self._executor = self._start()
            return self._executor.submit(self._work, batch)

    def close(self) -> None:
        self._own_end.close()
        self._executor.shutdown(cancel_futures=True)
        self._worker_end.close()


def in_local_processes(work: Work, traces: Iterable[HostTrace], jobs: int) -> Results:
    """When a process dies, the hosts in flight are tried again one by one, so that only the culprit fails."""
    pool, spare = _Pool(work, jobs), _Pool(work, 1)
    try:
        for batch, future in _sent_ahead(traces, pool.submit, lambda: jobs):
            try:
                yield from future.result()
            except BrokenProcessPool:
                for trace in batch:
                    try:
                        yield from spare.submit([trace]).result()
                    except BrokenProcessPool:
                        yield HostResult(trace.host, error=_KILLED)
    finally:
        pool.close()
        spare.close()


def on_dask(work: Work, traces: Iterable[HostTrace], address: str) -> Results:
    """Dask itself moves a dead worker's tasks to the others, and gives up on one that kills several."""
    import dask
    from distributed import Client, KilledWorker

    # Checked here, since a client that cannot use its address hangs as the program exits.
    if not (parts := _ADDRESS.fullmatch(address)) or int(parts[1]) > 65535:
        raise InputError(f"{address!r} is not a scheduler's address; write it like tcp://HOST:8786")
    if address.startswith("tls:") and not dask.config.get("distributed.comm.tls.ca-file"):
        raise InputError(f"{address} needs certificates; set distributed.comm.tls in Dask's configuration")
    # Dask logs a traceback for each failure that is reported below in a line.
    for logger in ("distributed", "distributed.client"):
        logging.getLogger(logger).setLevel(logging.CRITICAL)
    try:
        client: Any = Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)  # type: ignore[no-untyped-call]
    except OSError:
        raise Failure(f"no Dask scheduler answers at {address}; start one with `dask scheduler`") from None

    def submit(batch: Batch) -> Any:
        return client.submit(work, batch, pure=False)

    try:
        _await_workers(client, address)
        for batch, future in _sent_ahead(traces, submit, lambda: max(sum(client.nthreads().values()), 1)):
            try:
                yield from future.result()
            except KilledWorker:
                for trace in batch:
                    try:
                        yield from submit([trace]).result()
                    except KilledWorker:
                        yield HostResult(trace.host, error=_KILLED)
    except (CancelledError, OSError):
        raise Failure(f"lost the Dask scheduler at {address}; check that it runs, then start again") from None
    except (ImportError, RuntimeError) as error:
        cause = str(error).strip().partition("\n")[0]
        raise Failure(f"the cluster cannot run replay ({cause}); install this idlecast on every node") from None
    finally:
        client.close(timeout=CONNECT_TIMEOUT_S)


def _await_workers(client: Any, address: str) -> None:
    try:
        client.wait_for_workers(1, timeout=3 * CONNECT_TIMEOUT_S)
    except TimeoutError:
        raise Failure(f"the Dask scheduler has no workers; start some with `dask worker {address}`") from None
