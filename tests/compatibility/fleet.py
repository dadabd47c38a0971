"""Steps that any version can take, through commands, HTTP and MQTT alone."""

import json
import ssl
import time
import urllib.request
from contextlib import contextmanager
from urllib.parse import urlsplit

from paho.mqtt.client import CallbackAPIVersion, Client

from tests.support.waiting import wait_until

HOUR_S = 3600
DAY_S = 24 * HOUR_S
FLEET = "lab"
IDLE = {"load": 3}


def write_traces(folder):
    """A synthetic trace of states and one of load. Both end before `record_an_hour` begins."""
    end_s = int(time.time()) // DAY_S * DAY_S - 4 * DAY_S
    states = ["host,time,state"]
    for day_s in range(end_s - 10 * DAY_S, end_s, DAY_S):
        states += [f"pc,{day_s + 9 * HOUR_S},busy", f"pc,{day_s + 17 * HOUR_S},idle"]
    loads = ["host,time,cpu_percent"]
    loads += [f"pc,{time_s},{time_s // 300 % 41}" for time_s in range(end_s - 2 * DAY_S, end_s, 300)]
    paths = folder / "states.csv", folder / "load.csv"
    for path, rows in zip(paths, (states, loads), strict=True):
        path.write_text("\n".join(rows) + "\n")
    return paths


def record_an_hour(version, folder, *flags, stdin=""):
    """Runs an agent on a simulated clock, three days ago, past the end of an hour."""
    hour_ends_s = int(time.time()) // HOUR_S * HOUR_S - 3 * DAY_S
    clock = folder.with_suffix(".time")
    clock.write_text(str(hour_ends_s - 400))
    with version.start("agent", *flags, data_dir=folder, script={"step_s": 40}, stdin=stdin) as agent:
        agent.until(lambda: int(clock.read_text()) > hour_ends_s + 400, "the hour to end")
        agent.stop()


def status_of(version, agent, condition):
    """The first `status --json` of this very process that meets the condition."""

    def met():
        status = json.loads(version.run("status", "--json", "--data-dir", agent.data_dir, status=None) or "{}")
        return status.get("pid") == agent.child.pid and condition(status) and status

    return agent.until(met, "its status")


def is_delivered(status):
    link = status["connection"]
    return status["state"] == "idle" and link["acknowledged_at"] and link["waiting"] == 0


def history_at_agent(version, folder):
    rows = version.json_lines("export", "--data-dir", folder)
    return _history((row["table"].removesuffix("s"), row) for row in rows)


def history_at_collector(version, folder, host):
    records = version.json_lines("export", "--collector", "--data-dir", folder)
    return _history((record["kind"], record) for record in records if record["host"] == host)


def _history(records):
    """Sorted and not a set, so that a record stored twice shows."""
    fields = {"spell": ("start", "end", "state"), "hour": ("start", "utc_offset_s", "observed_s", "idle_intervals")}
    return sorted((kind, *(record[name] for name in fields[kind])) for kind, record in records if kind in fields)


def get_text(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=60) as response:
        return response.read().decode()


@contextmanager
def subscribed(url, topic, *, username=None, password=None, ca_pem=None):
    """The growing list of messages that a plain MQTT client gets."""
    messages, granted = [], []
    client = Client(CallbackAPIVersion.VERSION2)
    client.on_connect = lambda *_: client.subscribe(topic, qos=1)
    client.on_subscribe = lambda *_: granted.append(True)
    client.on_message = lambda _client, _data, message: messages.append(message)
    client.username_pw_set(username, password)
    if ca_pem:
        client.tls_set_context(ssl.create_default_context(cadata=ca_pem))
    client.connect(urlsplit(url).hostname, urlsplit(url).port)
    client.loop_start()
    try:
        wait_until(lambda: granted, "a subscription")
        yield messages
    finally:
        client.disconnect()
        client.loop_stop()
