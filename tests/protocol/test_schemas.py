import json

import jsonschema
import pytest

from idlecast.protocol.access import Access
from idlecast.protocol.schemas import MESSAGES, schema_of
from tests.support.brokers import connected
from tests.support.chaos import UNLIMITED, hurried_agent
from tests.support.processes import Process, run
from tests.support.shared import ROOT


def published(leaf):
    return json.loads((ROOT / f"docs/schemas/{leaf}.json").read_text())


@pytest.mark.parametrize("leaf", MESSAGES)
def test_the_published_schema_is_current_and_every_field_is_documented(leaf):
    assert published(leaf) == json.loads(json.dumps(schema_of(leaf)))
    page = (ROOT / "docs/protocol.md").read_text()
    fields = {name for part in published(leaf)["$defs"].values() for name in part["properties"]}
    assert not {name for name in fields if f"`{name}`" not in page} - {"replay_at", "wall_at", "speed"}


def test_real_messages_fit_the_schemas(tmp_path, mosquitto):
    url = mosquitto.access.url
    with (
        connected(Access(url), "idlecast/v1/#") as reader,
        Process("collector", "--broker", url, "--http-port", 0, data_dir=tmp_path / "collector", **UNLIMITED),
        hurried_agent(tmp_path / "agent", url) as agent,
    ):
        agent.until(lambda: reader.received and (tmp_path / "collector/collector-default.db").exists(), "the collector")
        for command in (["name", "--unseen", "h1", "desk", "--tag", "lab"], ["hold", "desk"]):
            assert run(*command, "--data-dir", tmp_path / "collector").returncode == 0
        wanted = (b'"held":true', b'"online"', b'"kind":"spell"', b'"ahead_s"', b'"chances"', b'"upto"')
        agent.until(lambda: all(any(text in m.payload for m in list(reader.received)) for text in wanted), "each kind")
    validators = {leaf: jsonschema.Draft202012Validator(published(leaf)) for leaf in MESSAGES}
    for message in (each for each in reader.received if not each.topic.endswith("/collector/heartbeat")):
        validator, content = validators[message.topic.rpartition("/")[2]], json.loads(message.payload)
        validator.validate(content)
        assert not validator.is_valid(content | {"version": 2})
