"""What the bridge decides. `test_bridge.py` has the same against a real Slurm."""

import math

import pytest

from idlecast.client.slurm.changes import plan_changes
from idlecast.client.slurm.commands import ClusterState, Node, Reservation
from idlecast.client.slurm.offers import EVICT_WHEN_CUT_OFF_FOR_S, Offer, Offers, read_offers
from idlecast.fleet.view import Staleness
from idlecast.protocol.messages import Status
from idlecast.protocol.standing import Standing
from tests.collector.support import NOW
from tests.fleet.views import view_of
from tests.support.messages import RUN, sample_forecast
from tests.support.processes import run

OPEN = Node("PC1", False, True, "")
OURS = Node("PC1", True, False, "idlecast: the host is busy [slurm@1]")
ADMINS = Node("PC1", True, True, "new disk [root@1]")
DOWN = Node("PC1", False, False, "Not responding [slurm@1]")
FREE = Offer(7200)
BUSY = Offer(refusal="the host is busy", evict=True)
NAMELESS = Offer(refusal="no name")


def actions(node, offer, *fences_in_s):
    fences = [Reservation(f"idlecast-lab-PC1-{9 + n}", "PC1", NOW + in_s) for n, in_s in enumerate(fences_in_s)]
    others = [Reservation("repairs-1", "PC1", NOW), Reservation("idlecast-other-PC2-1", "PC2", NOW)]
    state = ClusterState((node, Node("PC2", False, True, "")), (*reversed(fences), *others))
    changes = plan_changes(state, Offers({"pc1": offer} if offer else {}, NAMELESS), "lab", NOW)
    commands = [*changes.drain_commands(), *changes.fence_commands, *changes.undrain_commands()]
    noise = ("reservation", "nodes", "duration", "users", "flags", "nodename")
    short = [" ".join(w for w in line.split() if w.partition("=")[0] not in noise) for line in commands]
    return [line.replace("reservationname=idlecast-lab-PC1-", "") for line in short] + ["evict"] * len(
        changes.evictions
    )


DRAIN = 'update state=drain reason="idlecast: the host is busy"'


@pytest.mark.parametrize(
    ("node", "offer", "fences_in_s", "expected"),
    [
        (OPEN, FREE, [], ["create 1 starttime=now+7200"]),
        (OPEN, FREE, [7000], []),
        (OPEN, FREE, [9000], ["update 9 starttime=now+7200"]),
        (OPEN, FREE, [-5], ["create 10 starttime=now+7200"]),  # the old one stays until the new one is seen
        (OPEN, FREE, [-5, 7200], ["delete 9"]),
        (OPEN, Offer(0), [-5], []),
        (OPEN, BUSY, [7200], [DRAIN, "evict"]),
        (OURS, BUSY, [7200], []),
        (OURS._replace(reason="idlecast: the host is lost"), BUSY, [7200], [DRAIN]),
        (OURS, FREE, [9000], ["update 9 starttime=now+7200"]),
        (OURS, FREE, [7200], ["update state=undrain"]),
        (ADMINS, FREE, [7200], []),
        (ADMINS, BUSY, [7200], ["update 9 starttime=now+10", "evict"]),
        (DOWN, BUSY, [7200], ["update 9 starttime=now+10"]),
        (OPEN, None, [], []),
        (OPEN, None, [7200], ['update state=drain reason="idlecast: no name"']),
    ],
)
def test_what_is_changed(node, offer, fences_in_s, expected):
    assert actions(node, offer, *fences_in_s) == expected


def test_offers_go_by_enrolled_names_and_none_is_made_when_cut_off():
    view = view_of(
        *(sample_forecast(host, NOW) for host in ("a", "b", "pc3")),
        Status(host="b", run=RUN, status="lost"),
        Standing(host="a", name="PC1"),
        Standing(host="b", name="pc2"),
    )
    offers = read_offers(view, 0.7, complete=True).by_name
    assert offers == {"pc1": (pytest.approx(-36000 * math.log(0.7), rel=0.01), None, False), "pc2": offers["pc2"]}
    assert offers["pc2"] == Offer(0, "the host is lost", True)
    for cut_off_s, evict in ((5, False), (EVICT_WHEN_CUT_OFF_FOR_S, True)):
        view.staleness = lambda cut_off_s=cut_off_s: Staleness("gone", cut_off_s)
        assert read_offers(view, 0.7, complete=False).by_name["pc1"] == Offer(0, "the broker is out of reach", evict)


def test_it_says_what_is_missing(tmp_path, nats):
    assert "give --join" in run("slurm", status=2).stderr
    no_slurm = run("slurm", "--broker", nats.access.url, env={"PATH": str(tmp_path)}, status=1)
    assert "scontrol is not on PATH" in no_slurm.stderr
