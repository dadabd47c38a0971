"""The messages of a made-up fleet, and a real collector process to send them to."""

import hashlib
import re
import subprocess
import sys
import time
from functools import cache
from pathlib import Path

import httpx
import psutil
from msgspec.structs import asdict, replace

from idlecast.collector.replay.synthetic import HABITS, synthetic_history
from idlecast.collector.web.address_file import ADDRESS_FILE, advertised_url
from idlecast.models.forecast import Now
from idlecast.models.forecaster import Forecaster
from idlecast.models.history import DAY, HOUR, IDLE
from idlecast.protocol.access import Access
from idlecast.protocol.messages import FORECAST_LIFE_S, Forecast, Run, Status, encode
from idlecast.protocol.topics import DEFAULT_FLEET, FORECAST, STATUS, Topic
from idlecast.runtime.children import tied_to_parent
from tests.support.waiting import free_port, wait_until

RUN = Run("0123456789abcdef", 1_700_000_000_000)


@cache
def _forecasts():
    """From the real models on synthetic hosts. All are idle, which is the most work for `pick`."""
    forecaster, end_s, made = Forecaster(), 1_700_000_000, []
    for kind, habit in HABITS.items():
        history = synthetic_history(kind, 1, end_s - 30 * DAY, end_s)
        fits = forecaster.refit({}, history, end_s - 2 * DAY)
        for at_s in range(end_s - 2 * DAY, end_s, HOUR):
            if history.state_at(at_s) == IDLE:
                parts = asdict(forecaster.forecast(fits, history, at_s))
                now = Now("idle", at_s, 3.5, habit.cores, 86400)
                made.append(Forecast(**parts, host="x", run=RUN, issued_at=0, expires_at=0, now=now, synthetic=True))
    return made


def host_id(number):
    return hashlib.sha256(str(number).encode()).hexdigest()[:12]


def topic(number, leaf):
    return str(Topic(DEFAULT_FLEET, host_id(number), leaf))


def forecast_message(number):
    now_s, pool = int(time.time()), _forecasts()
    times = {"issued_at": now_s, "expires_at": now_s + FORECAST_LIFE_S}
    forecast = replace(pool[number % len(pool)], host=host_id(number), label=f"lab {number % 997}", **times)
    return topic(number, FORECAST), encode(forecast)


def status_message(number, status="online"):
    return topic(number, STATUS), encode(Status(host=host_id(number), run=RUN, status=status))


def peak_mib(process):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]) / 1024


class CollectorProcess:
    """`idlecast collector` with its default settings, on the embedded broker unless `access` names another."""

    def __init__(self, folder, access=None, flags=()):
        self.folder, port = folder, free_port()
        self.access = access or Access(f"mqtt://127.0.0.1:{port}")
        self._flags = ["--broker", access.url] if access else ["--mqtt-port", str(port), *flags]

    def __enter__(self):
        (self.folder / ADDRESS_FILE).unlink(missing_ok=True)
        command = [sys.executable, "-m", "idlecast.cli", "collector", "--data-dir", self.folder, "--http-port", "0"]
        self.process = psutil.Popen([*command, *self._flags], stdout=subprocess.DEVNULL, preexec_fn=tied_to_parent())
        self.url = wait_until(lambda: advertised_url(self.folder), "the collector", 300)
        self.http = httpx.Client(base_url=self.url, trust_env=False, timeout=120)
        wait_until(lambda: self.http.get("/healthz").is_success, "its subscription", 300)
        return self

    def __exit__(self, *_):
        self.http.close()
        self.process.terminate()
        self.process.wait()

    def hosts(self, **filters):
        return self.http.get("/api/v1/hosts", params={"limit": 1, **filters}).json()["total"]

    def forecasts_received(self):
        return int(float(re.search(r'messages_total\{kind="forecast"\} (\S+)', self.http.get("/metrics").text)[1]))
