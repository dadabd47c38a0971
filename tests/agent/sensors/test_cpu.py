import pytest

from idlecast.agent.sensors.cpu import CpuSensor, CpuTimes, GuestUse
from tests.support.linux_tree import LinuxTree, linux_only


@pytest.mark.parametrize(
    ("cores", "shares"),
    [
        ({"nice": 2}, (0, 0, 50)),
        ({"user": 0.4, "system": 0.2, "irq": 0.1, "softirq": 0.1, "iowait": 3}, (20, 0, 0)),
        ({"steal": 1.6}, (40, 0, 0)),
        ({"user": 2, "guest": 2, "nice": 1, "guest_nice": 1}, (50, 0, 25)),
    ],
    ids=["niced", "iowait", "steal", "vm-counted-once"],
)
def test_owner_load(tree, cores, shares):
    tree.start()
    assert tree.shares(**cores) == shares


def owner_loads(*counters):
    sensor = CpuSensor(({"cpu0": times} for times in counters).__next__)
    return [(shares := sensor.shares(GuestUse())) and shares.owner_percent for _ in counters]


@pytest.mark.parametrize("fallen", [CpuTimes(user=1, free=200, steal=5), CpuTimes(user=50, free=200, steal=1)])
def test_a_fallen_counter_drops_the_interval_and_is_the_new_baseline(fallen):
    after = fallen._replace(user=fallen.user + 3, free=fallen.free + 7)
    assert owner_loads(CpuTimes(user=50, free=100, steal=5), fallen, after) == [None, None, pytest.approx(30)]


def test_iowait_alone_may_fall(tree):
    tree.start()
    tree.live(iowait=2)
    assert tree.shares(user=0.4, iowait=-1) == (10, 0, 0)


@pytest.mark.parametrize("share", [0, 0.5])
def test_cpus_that_are_plugged_out_and_in_leave_the_true_share(tree, share):
    tree.start()
    for online in ({0, 1, 2, 3}, {0, 1}, {0, 1}, {0, 1, 2, 3}, {0, 1, 2, 3}):
        tree.online = online
        assert tree.shares(user=share * len(online)) == (100 * share, 0, 0)
        assert tree.sensors.cpu_count == len(online)


@linux_only
@pytest.mark.parametrize(("count_niced_work", "state", "taken_off"), [(False, "idle", 50), (True, "busy", 0)])
def test_a_desktop_that_renices_the_owners_programs(tmp_path, count_niced_work, state, taken_off):
    tree = LinuxTree(tmp_path, cpus=16)
    tree.start(count_niced_work=count_niced_work)
    tree.live()
    assert tree.live(nice=8, system=0.5) == state
    assert (tree.report.niced_percent, tree.report.guest_percent) == (taken_off, 0)
