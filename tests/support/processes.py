"""The `idlecast` command as real processes."""

import json
import os
import re
import sqlite3
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
from contextlib import closing, suppress
from pathlib import Path

from idlecast.agent.report import read_report
from idlecast.collector.settings import CollectorSettings
from idlecast.collector.storage.export_and_erasure import export_records
from idlecast.runtime.children import tied_to_parent
from idlecast.runtime.errors import Failure
from tests.support.waiting import wait_until

ROOT = Path(__file__).resolve().parents[2]
IDLECAST = [sys.executable, "-m", "idlecast.cli"]


def environment(**settings):
    """Without the settings of whoever runs the tests."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("IDLECAST_")}
    given = {f"IDLECAST_{name.upper()}": str(value) for name, value in settings.items()}
    return inherited | {"XDG_CONFIG_HOME": os.devnull, "XDG_STATE_HOME": os.devnull} | given


def run(*arguments, status=0, stdin="", env=None, timeout_s=150, **settings):
    command, env = [*IDLECAST, *map(str, arguments)], environment(**settings) | (env or {})
    done = subprocess.run(command, input=stdin, capture_output=True, text=True, env=env, timeout=timeout_s)
    assert "Traceback" not in done.stderr, done.stderr
    assert status in (None, done.returncode), done.stdout + done.stderr
    return done


def get_json(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=60) as response:
        return json.load(response)


class Process:
    """A long-running command. With a `script`, its sensors are fake: see `scripted.py`."""

    def __init__(self, *arguments, data_dir=None, script=None, stdin="", env=None, **settings):
        self.data_dir = data_dir
        launcher = IDLECAST
        if script is not None:
            self.script_path = data_dir.with_suffix(".script")
            self.rewrite(**script)
            settings = {"sample_every_s": 0.1, "calm_s": 0} | settings
            launcher = [sys.executable, "-m", "tests.support.scripted", self.script_path]
        self._command = [*map(str, (*launcher, *arguments, *(["--data-dir", data_dir] if data_dir else [])))]
        self._env, self._stdin = environment(**settings) | (env or {}), stdin
        self.start()

    def rewrite(self, **script):
        draft = self.script_path.with_suffix(".draft")
        draft.write_text(json.dumps(script))
        draft.replace(self.script_path)

    def start(self):
        self.lines, pipe = [], subprocess.PIPE
        self.child = subprocess.Popen(
            self._command,
            stdin=pipe,
            stdout=pipe,
            stderr=subprocess.STDOUT,
            text=True,
            env=self._env,
            cwd=ROOT,
            preexec_fn=tied_to_parent(),
        )
        with self.child.stdin:
            self.child.stdin.write(self._stdin)
        self._reader = threading.Thread(target=self._read, args=(self.child.stdout, self.lines), daemon=True)
        self._reader.start()

    @staticmethod
    def _read(stream, lines):
        with stream:
            for line in stream:
                lines.append(line)

    @property
    def output(self):
        return "".join(self.lines)

    def until(self, condition, what):
        def met():
            assert self.child.poll() is None, self.output
            return condition()

        return wait_until(met, lambda: f"{what}; the process said:\n{self.output}")

    def says(self, pattern):
        return self.until(lambda: re.search(pattern, self.output), pattern)

    @property
    def url(self):
        return self.says(r"Dashboard +(\S+)")[1]

    @property
    def broker(self):
        return self.says(r"Broker +(\S+)")[1]

    def is_healthy(self):
        with suppress(urllib.error.HTTPError):
            return get_json(f"{self.url}/healthz")["status"] == "ok"
        return False

    def hosts(self):
        return {row["host"]: row for row in get_json(f"{self.url}/api/v1/hosts")["hosts"]}

    def lists(self, host, **fields):
        return self.until(lambda: fields.items() <= self.hosts().get(host, {}).items(), f"{host} with {fields}")

    def reports(self, condition=lambda report: True):
        """The first report of this very process that meets the condition."""

        def met():
            with suppress(Failure):
                report = read_report(self.data_dir, -time.time())  # never stale, whatever the agent's clock
                return report.pid == self.child.pid and condition(report) and report
            return None

        return self.until(met, "a report")

    def _end(self, how):
        how()
        status = self.child.wait(90)
        self._reader.join()
        assert "Traceback" not in self.output, self.output
        return status

    def stop(self):
        assert self._end(self.child.terminate) == 0, self.output

    def kill(self):
        self._end(self.child.kill)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()


def _essence(kind, record):
    fields = (
        ("start", "end", "state") if kind == "spell" else ("start", "observed_s", "idle_fraction", "idle_intervals")
    )
    return kind, *(record[name] for name in fields)


def agent_records(folder):
    with closing(sqlite3.connect(folder / "agent.db", timeout=30)) as database:
        database.row_factory = sqlite3.Row
        return sorted(
            _essence(kind, row) for kind in ("spell", "hour") for row in database.execute(f"SELECT * FROM {kind}s")
        )


def collected_records(folder, host, fleet="default"):
    """A list and not a set, so that a record stored twice shows."""
    records = export_records(CollectorSettings(data_dir=folder, fleet=fleet), host)
    return sorted(_essence(record["kind"], record) for record in records if record["kind"] in ("spell", "hour"))
