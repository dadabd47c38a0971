"""A coordinator's program as written against the first release: `coordinator.py TOKEN COLLECTOR_URL`."""

import dataclasses
import json
import sys

from idlecast.client import Fleet

with Fleet(sys.argv[1], collector=sys.argv[2]) as fleet:
    answer = {
        "placement": dataclasses.asdict(fleet.pick("1m", count=3, min_chance=0.01, replicas_for=0.5)),
        "capacity": [dataclasses.asdict(hour) for hour in fleet.capacity()],
        "fleet": fleet.name,
        "refused": fleet.refused,
    }
print(json.dumps(answer))
