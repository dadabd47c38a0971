"""All that a user's program can depend on, observed from outside as a set of facts, each `subject: detail`."""

import json
import re

from tests.compatibility import fleet
from tests.compatibility.versions import HERE
from tests.support.waiting import wait_until

# What lies below these is private, varies from run to run, or is covered by the messages' schemas.
OPAQUE_FIELDS = {"json", "missing", "forecast"}
LIMITS = ("const", "minimum", "maximum", "exclusiveMinimum", "maxLength", "minItems", "maxItems", "pattern")


def recorded_path(release_name):
    return HERE / "surfaces" / f"{release_name}.txt"


def broken_promises(recorded, observed):
    """Facts may be added, but none may go. With requirements it is the other way round."""
    subjects = {fact.partition(": ")[0] for fact in recorded}
    gone = [fact for fact in recorded - observed if ": requires " not in fact]
    demanded = [fact for fact in observed - recorded if fact.partition(": requires ")[0] in subjects]
    return sorted([*(f"gone: {fact}" for fact in gone), *(f"new: {fact}" for fact in demanded)])


def field_facts(subject, value, path=""):
    if isinstance(value, list):
        for item in value:
            yield from field_facts(subject, item, f"{path}[]")
    elif isinstance(value, dict):
        for name, item in value.items():
            yield f"{subject}: {path}.{name}"
            if name not in OPAQUE_FIELDS:
                yield from field_facts(subject, item, f"{path}.{name}")


def schema_facts(subject, schema, document, path="", *, is_message=False):
    """By path, as the names of a schema's parts are private. A message's limits bind both sides, so they count."""
    if reference := schema.get("$ref"):
        schema = document
        for step in reference.split("/")[1:]:
            schema = schema[step]
    if "type" in schema:
        yield f"{subject}: {path or '.'} may be {schema['type']}"
    for value in schema.get("enum", ()):
        yield f"{subject}: {path} may be {json.dumps(value)}"
    if is_message:
        yield from (f"{subject}: {path} has {limit} {schema[limit]}" for limit in LIMITS if limit in schema)
    parts = [(path, option) for option in (*schema.get("anyOf", ()), *schema.get("oneOf", ()))]
    parts += [(f"{path}[]", schema.get("items")), (f"{path}.*", schema.get("additionalProperties"))]
    for name, part in schema.get("properties", {}).items():
        yield f"{subject}: {path}.{name}"
        parts.append((f"{path}.{name}", part))
    if is_message:
        yield from (f"{subject} {path or '.'}: requires {name}" for name in schema.get("required", ()))
    for part_path, part in parts:
        if isinstance(part, dict):
            yield from schema_facts(subject, part, document, part_path, is_message=is_message)


def message_facts(version):
    for path in (version.source / "docs/schemas").glob("*.json"):
        schema = json.loads(path.read_text())
        yield from schema_facts(f"message {path.stem}", schema, schema, is_message=True)


def route_facts(url):
    document = json.loads(fleet.get_text(f"{url}/openapi.json"))
    for path, methods in document["paths"].items():
        for method, operation in methods.items():
            subject = f"{method.upper()} {path}"
            yield f"{subject}: exists"
            for parameter in operation.get("parameters", ()):
                yield f"{subject}: takes {parameter['name']} in the {parameter['in']}"
                if parameter.get("required"):
                    yield f"{subject}: requires {parameter['name']}"
            body = operation.get("requestBody", {}).get("content", {}).get("application/json", {})
            yield from schema_facts(f"body of {subject}", body.get("schema", {}), document)
            answer = operation["responses"].get("200", {}).get("content", {}).get("application/json", {})
            yield from schema_facts(subject, answer.get("schema", {}), document)


def page_facts(url, host):
    """The dashboard is not in the OpenAPI document, but people keep links to it."""
    for path in ("/", "/?duration=1h&search=a&show=idle&page=1", "/hosts/{id}", "/login"):
        if "<html" in fleet.get_text(url + path.format(id=host)):
            yield f"GET {path}: is a page"


def metric_facts(url):
    text = fleet.get_text(f"{url}/metrics")
    for name, kind in re.findall(r"^# TYPE (idlecast_\w+) (\w+)", text, re.M):
        yield f"metric {name}: is a {kind}"
    for name, labels in re.findall(r"^(idlecast_\w+)\{(.*)\}", text, re.M):
        yield from (f"metric {name}: has the label {label}" for label in re.findall(r'(\w+)="', labels))


def topic_facts(version, broker, host, live_messages):
    """Of a host's topics. The collector's own, such as its heartbeat, are private."""
    leaves = ["status", "forecast", *(["collector/standing"] if version.is_at_least("0.2.0") else [])]
    awaited = {f"idlecast/v1/default/{host}/{leaf}" for leaf in leaves}
    for message in live_messages:
        if not message.retain and host in message.topic:
            yield f"topic {message.topic.replace(host, 'HOST')}: is sent at QoS {message.qos}"
    with fleet.subscribed(broker, f"idlecast/v1/default/{host}/#") as messages:
        wait_until(lambda: awaited <= {message.topic for message in messages if message.retain}, "retained messages")
    for message in messages:
        if message.retain:
            yield f"topic {message.topic.replace(host, 'HOST')}: is retained"


def running_facts(version, folder, trace):
    """Of a collector and an agent that have a little of every kind of record."""
    here, there = ["--data-dir", folder / "agent"], ["--data-dir", folder / "collector"]
    ports = ["--mqtt-port", 0, "--http-port", 0]
    with version.start("collector", *ports, *there, per_host_metrics="true") as collector:
        version.run("import", trace, "--timezone", "UTC", *here)
        broker = ["--broker", collector.broker]
        fleet.record_an_hour(version, folder / "agent", *broker)
        with (
            fleet.subscribed(collector.broker, "idlecast/v1/default/#") as messages,
            version.start("agent", *broker, data_dir=folder / "agent", script=fleet.IDLE) as agent,
        ):
            status = fleet.status_of(version, agent, fleet.is_delivered)
            collector.lists(status["host"], state="idle", status="online")
            if version.is_at_least("0.2.0"):
                version.run("name", status["host"], "pc-1", "--tag", "lab", *there)
                collector.until(lambda: any(message.topic.endswith("/standing") for message in messages), "its name")
            yield from field_facts("status --json", status)
            for name in re.findall(r"^(\w+) = ", version.run("status", "--format", "classad", *here), re.M):
                yield f"ClassAd: {name}"
            picked = version.json_lines("pick", "--duration", "1m", "--replicas-for", 0.5, "--json", *there)
            yield from field_facts("pick --json", picked[0])
            yield from route_facts(collector.url)
            yield from page_facts(collector.url, status["host"])
            yield from metric_facts(collector.url)
            agent.stop()
        yield from topic_facts(version, collector.broker, status["host"], messages)
        collector.stop()
    for row in version.json_lines("export", *here):
        if row["table"] != "fits":  # there only if a refit happened to finish; test_stored_data.py waits for one
            yield from field_facts(f"export of the table {row['table']}", row)
    for record in version.json_lines("export", "--collector", *there):
        if record["kind"] != "audit":  # there only if one happened to be saved; test_stored_data.py waits for one
            fields = dict.fromkeys(record)  # a forecast's inner fields are in its schema
            yield from field_facts(f"export of the kind {record['kind']}", fields)


def column_facts(subject, csv_text):
    for position, name in enumerate(csv_text.splitlines()[0].split(",")):
        yield f"{subject}: column {position} is {name}"


def trace_facts(version, folder, state_trace, load_trace):
    for kind, trace in (("states", state_trace), ("load", load_trace)):
        read = [trace, "--timezone", "UTC"]
        yield from column_facts(f"convert of {kind}", version.run("convert", *read))
        forecasts = folder / "forecasts.csv"
        replay = ["replay", *read, "--warm-up", "1d", "--jobs", 1, "--forecasts", forecasts, "--json"]
        if kind == "states" and version.is_at_least("0.2.0"):
            replay += ["--queue", "1h"]
        scores = version.json_lines(*replay)
        yield from field_facts(f"replay --json of {kind}", scores[0])
        yield from column_facts(f"replay --forecasts of {kind}", forecasts.read_text())
    for command in ("bound", "explain"):
        answer = version.json_lines(command, state_trace, "--timezone", "UTC", "--json")
        yield from field_facts(f"{command} --json", answer[0])
    listed = version.json_lines("models", "--json")[0]
    yield from field_facts("models --json", listed)
    yield from (f"{model['kind']} models: {model['name']}" for model in listed["models"])


def observe(version, folder):
    state_trace, load_trace = fleet.write_traces(folder)
    return {
        *version.python("introspect.py"),
        *message_facts(version),
        *running_facts(version, folder, load_trace),
        *trace_facts(version, folder, state_trace, load_trace),
    }
