import pytest

from idlecast.agent.sensors.clocks import Clocks
from tests.support.linux_tree import write_files


def test_a_boot_is_known_by_its_id_where_there_is_one(tmp_path):
    assert Clocks(tmp_path).now().boot_id is None
    write_files(tmp_path, {"proc/sys/kernel/random/boot_id": "abc\n"})
    moment = Clocks(tmp_path).now()
    assert moment.boot_id == "abc" and moment.uptime_s > moment.awake_s - 1


@pytest.mark.parametrize(
    ("files", "is_virtual"),
    [
        ({"proc/cpuinfo": "processor\t: 0\nflags\t\t: fpu vmx\n", "sys/class/dmi/id/sys_vendor": "LENOVO"}, False),
        ({"proc/cpuinfo": "processor\t: 0\nflags\t\t: fpu hypervisor lahf_lm\n"}, True),
        ({"sys/class/dmi/id/product_name": "Apple Virtualization Generic Platform"}, True),
        ({"proc/sys/kernel/osrelease": "5.15.167.4-microsoft-standard-WSL2"}, True),
    ],
)
def test_a_virtual_machine_is_recognised(tmp_path, files, is_virtual):
    write_files(tmp_path, files)
    assert Clocks(tmp_path).now().is_virtual == is_virtual
