"""`idlecast backup` on a large collector under constant writes, beside SQLite's backup API; then `restore`."""

import itertools
import random
import sqlite3
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import closing, contextmanager
from pathlib import Path

from benchmarks.collector.fleet import CollectorProcess, forecast_message, host_id
from idlecast.collector.storage.store import CollectorStore
from idlecast.models.history import HOUR
from idlecast.protocol.connection import Connection

HOSTS = 1000
HOURS = 250 * 24
MESSAGES_A_SECOND = 50
TIME_LIMIT_S = 60
SHELL_PAGES_A_STEP = 100  # as the `.backup` command of the sqlite3 shell

# The peak is read by the process itself, as the one that `wait` reports includes its parent's.
MEASURED_COMMAND = """
import atexit, pathlib, re
from idlecast.cli.main import main
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1]))
main()
"""


def fill(path):
    chance, now_s = random.Random(1), int(time.time()) // HOUR * HOUR
    starts_s = range(now_s - HOURS * HOUR, now_s, HOUR)
    with closing(CollectorStore(path, repair=False)) as store:
        for number in range(HOSTS):
            hours = [(number, start_s, chance.random(), chance.random(), chance.random()) for start_s in starts_s]
            with store.transaction():
                store.connection.execute(
                    "INSERT INTO hosts (id, host, seen_at) VALUES (?, ?, ?)", (number, host_id(number), now_s)
                )
                store.connection.executemany("INSERT INTO hours VALUES (?, ?, 0, 3600, ?, 2, ?, ?)", hours)


@contextmanager
def constant_forecasts(collector):
    done = threading.Event()

    def send():
        for number in itertools.cycle(range(HOSTS)):
            if done.wait(1 / MESSAGES_A_SECOND):
                return
            connection.publish(*forecast_message(number))

    forecast_message(0)  # the first is slow to make
    with closing(Connection(collector.access, subscriptions=[], on_message=lambda message: None)) as connection:
        connection.start_or_fail(15)
        sender = threading.Thread(target=send)
        sender.start()
        try:
            yield
        finally:
            done.set()
            sender.join()


def time_command(*arguments):
    started_s = time.monotonic()
    printed = subprocess.check_output([sys.executable, "-c", MEASURED_COMMAND, *arguments], text=True)
    return f"{time.monotonic() - started_s:.1f} s, peak memory {int(printed.split()[-1]) / 1024:.0f} MiB"


def time_backup_api(database, copy, pages_a_step):
    started_s, furthest = time.monotonic(), 0

    def note_progress(status, remaining, total):
        nonlocal furthest
        furthest = max(furthest, 1 - remaining / total)
        if time.monotonic() - started_s > TIME_LIMIT_S:
            raise TimeoutError

    try:
        with closing(sqlite3.connect(database)) as source, closing(sqlite3.connect(copy)) as target:
            source.backup(target, pages=pages_a_step, progress=note_progress)
    except TimeoutError:
        return f"not finished in {TIME_LIMIT_S} s; it never got past {furthest:.0%}"
    finally:
        copy.unlink()
    return f"{time.monotonic() - started_s:.1f} s"


def main():
    with tempfile.TemporaryDirectory() as name:
        folder, file = Path(name) / "collector", Path(name) / "fleet.backup"
        folder.mkdir()
        fill(database := folder / "collector-default.db")
        print(f"Database: {database.stat().st_size / 2**20:.0f} MiB")
        with CollectorProcess(folder) as collector, constant_forecasts(collector):
            print("idlecast backup:", time_command("backup", file, "--data-dir", folder))
            print(f"  {file.stat().st_size / 2**20:.0f} MiB; {collector.forecasts_received()} forecasts meanwhile")
            for pages in (SHELL_PAGES_A_STEP, -1):
                step = f"{pages} pages a step" if pages > 0 else "in one step"
                print(f"Backup API, {step}:", time_backup_api(database, Path(name) / "copy.db", pages))
        print("idlecast restore:", time_command("restore", file, "--data-dir", folder))


if __name__ == "__main__":
    main()
