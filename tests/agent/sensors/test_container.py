import pytest

from idlecast.agent.sensors.container import measured_scope, usable_cores
from tests.support.linux_tree import write_files


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({}, 8),
        ({"proc/self/cgroup": "0::/a/b\n", "sys/fs/cgroup/a/b/cpu.max": "max 100000\n"}, 8),
        ({"proc/self/cgroup": "0::/a/b\n", "sys/fs/cgroup/a/cpu.max": "150000 100000\n"}, 1.5),
        ({"proc/self/cgroup": "0::/\n", "sys/fs/cgroup/cpu.max": "1600000 100000\n"}, 8),
        (
            {
                "proc/self/cgroup": "3:cpu,cpuacct:/docker/x\n0::/\n",
                "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "200000\n",
                "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000\n",
            },
            2,
        ),
    ],
)
def test_cores_are_capped_by_quota_and_affinity(tmp_path, files, cores):
    write_files(tmp_path, files)
    assert usable_cores(tmp_path, affinity=8) == cores


def test_it_says_whose_load_is_measured(tmp_path):
    assert measured_scope(tmp_path) == "the whole machine"
    write_files(tmp_path, {".dockerenv": ""})
    assert "whole host, seen from a container" in measured_scope(tmp_path)
    write_files(tmp_path, {"proc/self/mounts": "lxcfs /proc/stat fuse.lxcfs rw 0 0\n"})
    assert measured_scope(tmp_path) == "this container only"
