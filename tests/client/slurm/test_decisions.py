"""What the bridge decides, with no Slurm. The other files here have it against real daemons."""

import math
import time
from types import SimpleNamespace

import numpy as np
import pytest
from msgspec.structs import replace

from idlecast.client.slurm import guard
from idlecast.client.slurm.cluster import ClusterState, Node, Reservation, expand_nodes, resource_counts
from idlecast.client.slurm.dispatcher import _one_of_each_limited_kind
from idlecast.client.slurm.evictions import Mark, plan_evictions
from idlecast.client.slurm.fences import Admission, plan_fences
from idlecast.client.slurm.job_records import JobRecords
from idlecast.client.slurm.jobs import Needs, SlurmJob, read_accounts
from idlecast.client.slurm.matching import match_nodes
from idlecast.client.slurm.needs import NodeFinder
from idlecast.client.slurm.offers import HostChances, Offer, enrolled_hosts, read_offers
from idlecast.fleet.belief import Belief, Delivery, Verdict
from idlecast.models.history import DAY, HOUR
from idlecast.protocol.messages import Status
from idlecast.protocol.standing import AUDITED_HORIZONS_S, HorizonRecord, Standing
from tests.collector.support import NOW
from tests.fleet.views import view_of
from tests.support.messages import RUN, sample_forecast
from tests.support.processes import run

OPEN = Node("PC1")
OURS = Node("PC1", state=frozenset({"DRAIN"}), reason="idlecast: the host is busy [slurm@1]")
ADMINS = Node("PC1", state=frozenset({"DRAIN"}), reason="new disk [root@1]")
DOWN = Node("PC1", state=frozenset({"DOWN"}), reason="Not responding [slurm@1]")
FREE = Admission(open_s=7200)
BUSY = Admission("the host is busy")
CLOSED = 10
DRAIN = 'update state=drain reason="idlecast: the host is busy"'


def reservation(name, node, in_s):
    return Reservation(name, frozenset({node}), NOW + in_s, NOW + 365 * DAY, in_s == CLOSED)


def fence_changes(node, access, fences_in_s):
    fences = [reservation(f"idlecast-lab-PC1-{9 + n}", "PC1", in_s) for n, in_s in enumerate(fences_in_s)]
    others = [reservation("PC1-1", "PC1", 0), reservation("idlecast-other-PC1-1", "PC1", 0)]
    state = ClusterState({"PC1": node}, (*reversed(fences), *others))
    commands = [line for lines in plan_fences(state, {"PC1": access}, "lab", NOW) for line in lines]
    noise = ("reservation", "nodes", "duration", "users", "flags", "nodename")
    short = [" ".join(w for w in line.split() if w.partition("=")[0] not in noise) for line in commands]
    assert ["time_float" in line for line in commands] == [line.endswith(f"now+{CLOSED}") for line in short]
    return [line.replace("reservationname=idlecast-lab-PC1-", "") for line in short]


@pytest.mark.parametrize(
    ("node", "access", "fences_in_s", "expected"),
    [
        (OPEN, FREE, [], ["create 1 starttime=now+7200"]),
        (OPEN, FREE, [7000], []),
        (OPEN, FREE, [7300], ["update 9 starttime=now+7200"]),
        (OPEN, FREE, [-5], ["create 10 starttime=now+7200"]),  # the old one stays until the new one is seen
        (OPEN, FREE, [-5, 7200], ["delete 9"]),
        (OPEN, Admission(open_s=100), [110], ["create 10 starttime=now+10"]),
        (OPEN, Admission(), [CLOSED], []),
        (OPEN, BUSY, [7200], [DRAIN, "create 10 starttime=now+10"]),
        (OURS, BUSY, [CLOSED], []),
        (OURS._replace(reason="idlecast: the host is lost"), BUSY, [CLOSED], [DRAIN]),
        (OURS, FREE, [CLOSED], ["create 10 starttime=now+7200"]),
        (OURS, FREE, [7200], ["update state=undrain"]),
        (ADMINS, FREE, [7200], []),
        (ADMINS, BUSY, [7200], ["create 10 starttime=now+10"]),
        (DOWN, BUSY, [CLOSED], []),
    ],
)
def test_how_fences_and_drains_change(node, access, fences_in_s, expected):
    assert fence_changes(node, access, fences_in_s) == expected


def test_chances_follow_the_audit_and_end_where_quiet_hours_begin():
    def standing(host, factor):
        return Standing(host=host, record=tuple(HorizonRecord(s, 500, 1, 1, 0, factor, 1) for s in AUDITED_HORIZONS_S))

    quiet = replace(sample_forecast().survival, ends_in_s=5000)
    forecasts = [sample_forecast("honest", NOW), sample_forecast("boaster", NOW)]
    forecasts.append(sample_forecast("quiet", NOW, survival=quiet))
    view = view_of(*forecasts, standing("honest", 1), standing("boaster", 0.5), standing("quiet", 1))
    chances = HostChances(view, ["honest", "boaster", "quiet", "gone"])

    honest_s, boaster_s, quiet_s, gone_s = chances.longest_jobs_s(0.7)
    assert honest_s == pytest.approx(-36000 * math.log(0.7), rel=0.01)
    assert boaster_s < 900 and 4500 < quiet_s <= 5000 and gone_s == 0
    expected = math.exp(-0.2) * np.array([1, 0.5, 0, 0])
    assert chances.from_now(np.arange(4), np.array([2 * HOUR]))[:, 0] == pytest.approx(expected, abs=0.01)
    later = [HostChances(view, [host]).best_later(10 * HOUR, HOUR) for host in ("honest", "boaster")]
    assert later[1] == pytest.approx(later[0] / 2, abs=0.01) and later[0] > 0.5


def test_offers_say_why_a_node_takes_no_job():
    view = view_of(
        *(sample_forecast(host, NOW) for host in ("a", "b", "c", "unnamed")),
        sample_forecast("d", NOW, survival=None),
        Status(host="b", run=RUN, status="lost"),
        *(Standing(host=host, name=f"PC_{host}") for host in "abcde"),
    )
    hosts = enrolled_hosts(view)
    verdicts = dict.fromkeys(hosts, Verdict.IN_DOUBT) | dict.fromkeys(["pc_a", "pc_d"], Verdict.FREE)
    assert {node: offer.refusal for node, offer in read_offers(view, hosts, verdicts).items()} == {
        "pc_a": None,
        "pc_b": "the host is lost",
        "pc_c": "the broker is out of reach, or only just back",
        "pc_d": "the host has no forecast yet",
        "pc_e": "the host has not connected",
    }


def job(state="RUNNING", **fields):
    return SlurmJob("7", "1000", state, Needs(DAY, frozenset({"p"})), nodes=frozenset({"pc1"}))._replace(**fields)


def test_no_job_is_evicted_for_a_host_that_an_incomplete_view_lacks():
    clock = SimpleNamespace(now=0)
    belief = Belief(view_of(), lambda: clock.now, 60, calls_roll=False)
    belief.connected()
    for number in range(1100):  # statuses with no forecasts show that the broker dropped messages
        belief.heard_from(f"h{number}", Delivery.RETAINED)
        belief.take_status(Status(host=f"h{number}", run=RUN, status="online"), Delivery.RETAINED)
    belief.caught_up()

    def scripts_at(now):
        clock.now = now
        belief.saw_all_until(now)
        belief.advance()
        offers = read_offers(belief.view, {"pc1": None}, belief.verdicts({"pc1": None}))
        assert offers["pc1"].refusal
        return plan_evictions([job()], offers, {}, "lab", 0, NOW).scripts

    assert scripts_at(1) == scripts_at(300) == [] and not belief.is_complete()
    scripts_at(400)
    assert scripts_at(600) == [("requeue Incomplete 7",)] and belief.is_complete()


@pytest.mark.parametrize(
    ("verdict", "condition", "the_job", "suspended_for_s", "expected"),
    [
        (Verdict.TAKEN, "busy", job(), None, ["create", "suspend"]),
        (Verdict.TAKEN, "paused", job(), None, ["create", "suspend"]),
        (Verdict.TAKEN, "held", job(), None, ["requeue"]),
        (Verdict.TAKEN, "busy", job("SUSPENDED", can_be_requeued=False), HOUR, ["cancel"]),
        (Verdict.FREE, "idle", job("SUSPENDED"), DAY, ["resume"]),
        (Verdict.IN_DOUBT, "idle", job(), None, []),
        (Verdict.IN_DOUBT, "idle", job("SUSPENDED"), 60, []),
        (Verdict.IN_DOUBT, "lost", job("SUSPENDED"), HOUR, ["resume", "requeue"]),
        (Verdict.GONE, "idle", job(), None, ["requeue"]),
        (Verdict.GONE, "idle", job(can_be_requeued=False), None, ["create", "suspend"]),
        (Verdict.GONE, "lost", job("SUSPENDED", can_be_requeued=False), DAY, []),
        (Verdict.GONE, "lost", job("PENDING", is_held=True, reason="BeginTime"), 60, ["release"]),
        (Verdict.GONE, "lost", job("PENDING", is_held=True, reason="JobHeldUser"), 60, ["delete"]),
    ],
)
def test_what_becomes_of_a_job_that_may_be_suspended_for_an_hour(
    verdict, condition, the_job, suspended_for_s, expected
):
    marks = {} if suspended_for_s is None else {"7": Mark("mark", frozenset({"pc1"}), NOW - suspended_for_s)}
    planned = plan_evictions([the_job], {"pc1": Offer("a", verdict, None, condition)}, marks, "lab", HOUR, NOW)
    verbs = [line.split()[0] for script in planned.scripts for line in script]
    assert verbs + ["cancel"] * len(planned.to_cancel) == expected


def test_a_refused_change_is_sent_ever_more_seldom_and_delays_no_other(monkeypatch):
    retries = guard._Retries()
    sent = []
    for second in range(600):
        monkeypatch.setattr(guard, "time", SimpleNamespace(monotonic=lambda second=second: second))
        sent += retries.due([("requeue 1",), ("drain",) if second % 2 else ("undrain",)])
    assert sent.count(("drain",)) == 300 and 10 < sent.count(("requeue 1",)) < 20


def test_only_one_job_of_a_kind_that_is_at_a_limit_is_tried():
    jobs = [job(id="1_1"), job(id="1_2"), job(id="2"), job(id="3")]
    assert [tried.id for tried in _one_of_each_limited_kind(jobs, {jobs[0].kind})] == ["1_1", "2", "3"]


def test_nodes_are_matched_by_the_most_exact_name():
    nodes = [
        Node("pc1"),
        Node("gpu1", ("PC1",)),
        Node("pc1.far.example"),
        Node("pc2.lab.example"),
        Node("pc3.a.example"),
    ]
    assert match_nodes(nodes, {"pc1", "pc2", "pc3.b.example"}) == {
        "pc1": ["pc1"],
        "gpu1": ["pc1"],
        "pc2.lab.example": ["pc2"],
    }


def test_node_lists_are_expanded():
    assert expand_nodes("pc[09-10,7],big,r[1-2]n[3]") == {"pc09", "pc10", "pc7", "big", "r1n3", "r2n3"}
    assert expand_nodes("(null)") == expand_nodes("") == set()


@pytest.mark.parametrize(
    ("features", "resources", "fits"),
    [
        ("", "N/A", True),
        ("a&b", "gres:gpu:2", True),
        ("a,c", "", False),
        ("(a&c)|b", "gres/gpu:t4", True),
        ("c|(a&c)", "", False),
        ("[c|a]&b", "gres:gpu:t4:1,gres:scratch=1G", True),
        ("[a*1&c*1]", "", True),
        ("", "gres:gpu:t4:2", False),
        ("", "gres/gpu=3", False),
    ],
)
def test_which_features_and_resources_a_node_meets(features, resources, fits):
    partitions = frozenset({"p"})
    has = resource_counts("gpu:t4:1(S:0),gpu:a2:1(S:0-1),scratch:no_consume:2048M")
    finder = NodeFinder([Node("pc1", partitions=partitions, features=frozenset("ab"), resources=has)], [], NOW)
    assert bool(finder.allowed(Needs(60, partitions, features=features, resources=resource_counts(resources)))) == fits


def test_only_runs_that_ended_by_themselves_are_learnt_and_each_once():
    accounts = read_accounts(
        "5|1000|COMPLETED|1-00:00:00|00:00:20|50\n"
        "6_1|1000|CANCELLED by 1000|1-00:00:00|00:00:00|60\n"
        "7|1000|TIMEOUT|UNLIMITED|2-01:00:00|70\n"
        "8|1000|REQUEUED|1-00:00:00|00:10:00|80\n"
        "9|1000|RUNNING|1-00:00:00|00:10:00|Unknown\n"
    )
    records = JobRecords()
    records.learn(accounts)
    for _ in range(2):
        records.watch([job("COMPLETED", id="5", run_s=20, end_s=50), job("FAILED", id="4", run_s=30, end_s=90)], 99, 99)
    assert records.run_times._runs_s == {("1000", DAY): [20, 30], ("1000", math.inf): [2 * DAY + HOUR]}


def test_a_requeued_job_keeps_its_wait_and_how_long_it_ran():
    records = JobRecords()
    now_s = time.time()
    for seen in (job("PENDING", eligible_s=now_s - 50), job(run_s=700), job("PENDING", eligible_s=now_s + 120)):
        records.watch([seen], now_s, NOW)
    past = records.pasts["7"]
    assert (past.ready_s, past.ran_s, past.evicted_s) == (pytest.approx(NOW - 50, abs=0.1), 700, NOW)


def test_it_says_what_is_missing(tmp_path, nats):
    assert "give --join" in run("slurm", status=2).stderr
    no_slurm = run("slurm", "--broker", nats.access.url, env={"PATH": str(tmp_path)}, status=1)
    assert "scontrol is not on PATH" in no_slurm.stderr
