"""The hardware sensor, on synthetic `/proc` and `/sys` trees and on this machine."""

import msgspec
import psutil
import pytest

from idlecast.agent.agent import Agent
from idlecast.agent.sensors.hardware import HardwareSensor
from idlecast.agent.settings import AgentSettings
from idlecast.protocol.access import Access
from idlecast.protocol.messages import Gpu, Hardware
from tests.support.linux_tree import write_files
from tests.support.machine import Machine, live

GIB = 2**30
MEMINFO = {"proc/meminfo": f"MemTotal: {32 * 2**20} kB\nMemFree: 1 kB\nMemAvailable: {20 * 2**20} kB\n"}


def limited(group, limit_gib, used_gib, cache_gib=0):
    return {
        f"sys/fs/cgroup/{group}/memory.max": limit_gib * GIB,
        f"sys/fs/cgroup/{group}/memory.current": used_gib * GIB,
        f"sys/fs/cgroup/{group}/memory.stat": f"anon 5\ninactive_file {cache_gib * GIB}",
    }


def card(address, vendor, device_class="0x030000", **more):
    files = {"vendor": vendor, "class": device_class, "device": "0x1234", **more}
    return {f"sys/bus/pci/devices/{address}/{name}": text for name, text in files.items()}


@pytest.mark.parametrize(
    ("cgroup", "files", "total_gib", "free_gib"),
    [
        ("0::/a", {"sys/fs/cgroup/a/memory.max": "max"}, 32, 20),
        ("0::/", limited(".", 8, 5, cache_gib=2), 8, 5),
        ("0::/a/b", limited("a", 6, 5) | limited("a/b", 4, 1), 4, 1),
        ("0::/a/idlecast-agent.service", limited("a", 16, 2) | limited("a/idlecast-agent.service", 1, 0), 16, 14),
        ("4:memory:/a\n0::/", {"sys/fs/cgroup/memory/a/memory.limit_in_bytes": 2 * GIB}, 2, 2),
    ],
    ids=["no limit", "a container", "nested limits", "the agent's own limit", "cgroup v1"],
)
def test_memory_is_capped_by_the_cgroup(tmp_path, cgroup, files, total_gib, free_gib):
    write_files(tmp_path, MEMINFO | files | {"proc/self/cgroup": cgroup})
    hardware = HardwareSensor(tmp_path).read()
    assert (hardware.memory_bytes, hardware.free_memory_bytes) == (total_gib * GIB, free_gib * GIB)


def test_gpus_are_counted_by_model_and_nothing_identifies_one(tmp_path):
    information = "Model: \t\t NVIDIA T4\nGPU UUID: \t GPU-0123-secret\n"
    files = card("3", "0x1002", mem_info_vram_total=8 * GIB, serial_number="secret")
    files |= card("4", "0x1a03") | card("5", "0x10de", "0x040300")  # a server's console, and a card's sound
    for address in "12":
        files |= card(address, "0x10de", "0x030200") | {f"proc/driver/nvidia/gpus/{address}/information": information}
    write_files(tmp_path, MEMINFO | files)
    hardware = HardwareSensor(tmp_path).read()
    assert hardware.gpus == (Gpu("NVIDIA T4", 2), Gpu("AMD 0x1234", 1, 8 * GIB))
    assert len(msgspec.json.encode(hardware)) < 220


def test_odd_cards_still_make_a_valid_message(tmp_path):
    for number in range(9):
        write_files(tmp_path, card(number, "0x1002", product_name=f"{number}é\x1b" * 99, mem_info_vram_total="-1"))
    hardware = HardwareSensor(tmp_path).read()
    assert msgspec.json.decode(msgspec.json.encode(hardware), type=Hardware) == hardware and len(hardware.gpus) == 4


@pytest.mark.parametrize("settings", [{}, {"share_hardware": True}])
def test_the_agent_shares_this_machines_only_if_told_to(tmp_path, settings):
    machine = Machine()
    chosen = AgentSettings(data_dir=tmp_path, **settings)
    agent = Agent(chosen, "host-1", Access("mqtt://127.0.0.1:1"), machine.sensors(chosen))  # it is never connected
    live(agent, machine, 20)
    agent.close()
    hardware = agent.forecast.hardware
    assert (hardware is not None) == bool(settings)
    if hardware:
        assert 0 <= hardware.free_memory_bytes <= hardware.memory_bytes <= psutil.virtual_memory().total
