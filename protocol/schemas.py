"""JSON Schemas of the messages, made from the types that validate them.

After a change to those, run `python -m idlecast.protocol.schemas docs/schemas`.
"""

import json
import sys
from pathlib import Path
from typing import Any

import msgspec

from idlecast.protocol.messages import VERSION, Ack, Forecast, HistoryBatch, Status
from idlecast.protocol.standing import Standing
from idlecast.protocol.topics import ACK, FORECAST, HISTORY, STATUS

MESSAGES = {STATUS: Status, FORECAST: Forecast, HISTORY: HistoryBatch, ACK: Ack, "standing": Standing}


def schema_of(leaf: str) -> dict[str, Any]:
    schema = msgspec.json.schema(MESSAGES[leaf])
    message = schema["$defs"][MESSAGES[leaf].__name__]
    message["properties"]["version"] = {"const": VERSION}
    message["required"].insert(0, "version")
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}


if __name__ == "__main__":
    for name in MESSAGES:
        Path(sys.argv[1], f"{name}.json").write_text(json.dumps(schema_of(name), indent=1) + "\n")
