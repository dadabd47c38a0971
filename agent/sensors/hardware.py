"""The memory, architecture, system and GPUs that a job would find. It reads no serial number and no host name."""

import os
import re
import sys
from collections import Counter
from contextlib import suppress
from functools import cached_property
from pathlib import Path, PurePosixPath

import psutil

from idlecast.agent.sensors.linux.cgroups import cgroups_of
from idlecast.agent.sensors.linux.files import list_folder, read_fields, read_text
from idlecast.protocol.messages import MAX_GPU_MODELS, Gpu, Hardware

_STEP_BYTES = 2**20
_OWN_SERVICE = "idlecast-agent.service"
_DISPLAY_CLASS = "0x03"
_GPU_VENDORS = {"0x10de": "NVIDIA", "0x1002": "AMD", "0x8086": "Intel"}
"""Other vendors' display devices are servers' consoles and virtual screens."""
_SYSTEMS = {"win32": "windows", "darwin": "macos"}
_ARCHITECTURES = {"amd64": "x86_64", "arm64": "aarch64"}


class HardwareSensor:
    def __init__(self, root: Path = Path("/")) -> None:
        self._root = root

    def read(self) -> Hardware | None:
        """None if the system does not tell its memory."""
        try:
            total_bytes, free_bytes = self._system_memory()
        except (OSError, ValueError, KeyError, psutil.Error):
            return None
        for limit_bytes, used_bytes in self._cgroup_limits():
            total_bytes = min(total_bytes, limit_bytes)
            free_bytes = min(free_bytes, max(limit_bytes - used_bytes, 0))
        return Hardware(
            memory_bytes=total_bytes // _STEP_BYTES * _STEP_BYTES,
            free_memory_bytes=free_bytes // _STEP_BYTES * _STEP_BYTES,
            architecture=_architecture()[:16],
            system=_SYSTEMS.get(sys.platform, sys.platform)[:16],
            gpus=self._gpus,
        )

    def _system_memory(self) -> tuple[int, int]:
        """Free memory includes the caches that the system would give up."""
        fields = read_fields(f"{self._root}/proc/meminfo", ":")
        if "MemAvailable" not in fields:
            memory = psutil.virtual_memory()
            return memory.total, memory.available
        total_kib, free_kib = (int(fields[name].removesuffix("kB")) for name in ("MemTotal", "MemAvailable"))
        return 1024 * total_kib, 1024 * free_kib

    def _cgroup_limits(self) -> list[tuple[int, int]]:
        """The limit and the use, in bytes, of each cgroup from ours upward that has a limit."""
        groups = cgroups_of(self._root)
        own = groups.get("memory") or groups.get("") or PurePosixPath()
        top = f"{self._root}/sys/fs/cgroup"
        limits = []
        for group in (own, *own.parents):
            if group.name == _OWN_SERVICE:  # its limit is for the agent alone; no job runs there
                continue
            for folder, limit_file, use_file, cache_field in (
                (f"{top}/{group}", "memory.max", "memory.current", "inactive_file"),
                (f"{top}/memory/{group}", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
            ):
                with suppress(ValueError):  # "max", or no such file
                    limit_bytes = int(read_text(f"{folder}/{limit_file}"))
                    cache_bytes = int(read_fields(f"{folder}/memory.stat", " ").get(cache_field, 0))
                    limits.append((limit_bytes, max(int(read_text(f"{folder}/{use_file}") or 0) - cache_bytes, 0)))
        return limits

    @cached_property
    def _gpus(self) -> tuple[Gpu, ...]:
        """Read once, as asking a driver can wake a sleeping card. Only Linux tells them."""
        addresses = sorted(list_folder(f"{self._root}/sys/bus/pci/devices"))
        cards = Counter(card for address in addresses if (card := self._card_at(address)))
        return tuple(
            Gpu(card.model, min(count, 1024), card.memory_bytes) for card, count in cards.most_common(MAX_GPU_MODELS)
        )

    def _card_at(self, address: str) -> Gpu | None:
        device = f"{self._root}/sys/bus/pci/devices/{address}"
        vendor = _GPU_VENDORS.get(read_text(f"{device}/vendor"))
        if vendor is None or not read_text(f"{device}/class").startswith(_DISPLAY_CLASS):
            return None
        model = (
            read_fields(f"{self._root}/proc/driver/nvidia/gpus/{address}/information", ":").get("Model")
            or read_text(f"{device}/product_name")
            or f"{vendor} {read_text(f'{device}/device')}"
        )
        memory = read_text(f"{device}/mem_info_vram_total")
        memory_bytes = int(memory) if re.fullmatch("[0-9]{1,15}", memory) else None
        return Gpu(re.sub("[^ -~]", "", model)[:48].strip(), memory_bytes=memory_bytes)


def _architecture() -> str:
    """Not `platform.machine()`, which on Windows may run a command."""
    if sys.platform == "win32":
        name = os.environ.get("PROCESSOR_ARCHITEW6432") or os.environ.get("PROCESSOR_ARCHITECTURE", "unknown")
    else:
        name = os.uname().machine
    return _ARCHITECTURES.get(name.lower(), name.lower())
