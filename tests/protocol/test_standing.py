import re

import msgspec

from idlecast.fleet.names import check_name
from idlecast.fleet.standings import Standings
from idlecast.protocol.messages import encode
from idlecast.protocol.standing import Standing

RELEASED_NAME_PATTERN = "[A-Za-z0-9.-]+"


def test_a_name_with_an_underscore_arrives_and_costs_released_readers_no_hold():
    for name in ("lab_04", "lab-04"):
        payload = encode(Standing(host="a", name=check_name(name), held=True))
        standings = Standings()
        row = standings.put(msgspec.json.decode(payload, type=Standing))
        assert standings.names[row] == name
        assert encode(standings.get("a")) == payload
        sent = msgspec.json.decode(payload)
        assert sent["held"] and (sent["name"] is None or re.fullmatch(RELEASED_NAME_PATTERN, sent["name"]))
