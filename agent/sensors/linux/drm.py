"""GPU use as the kernel's DRM drivers report it: for each device in sysfs, and for each client in fdinfo.

The kernel shows a process's fdinfo only to its own user, so the system service has just the devices' figures.
"""

from pathlib import Path
from typing import NamedTuple

from idlecast.agent.sensors.gpu_reading import EngineUse, GpuReading
from idlecast.agent.sensors.linux.files import link_target, list_folder, read_fields, read_text
from idlecast.agent.sensors.processes import ProcessTable

_VIDEO_ENGINES = ("video", "dec", "enc", "vcs", "vecs")  # as i915, amdgpu and xe begin their names


class _Counter(NamedTuple):
    """How long an engine has worked for a client, and a clock in the same unit."""

    busy: float
    clock: float


def is_suspended(device: str) -> bool:
    """Asking a laptop's sleeping GPU for its load would wake it."""
    return read_text(f"{device}/power/runtime_status") == "suspended"


def _engine_counters(fdinfo: dict[str, str], now_s: float) -> dict[str, _Counter]:
    counters = {}
    for key, value in fdinfo.items():
        if key.startswith("drm-engine-") and not key.startswith("drm-engine-capacity-"):
            engine = key.removeprefix("drm-engine-")
            busy = int(value.split()[0])
            clock = now_s * 1e9
        elif key.startswith("drm-total-cycles-"):
            engine = key.removeprefix("drm-total-cycles-")
            busy = int(fdinfo.get(f"drm-cycles-{engine}", 0))
            clock = int(value)
        else:
            continue
        counters[engine] = _Counter(busy / int(fdinfo.get(f"drm-engine-capacity-{engine}", 1)), clock)
    return counters


class DrmGpus:
    def __init__(self, root: Path, table: ProcessTable) -> None:
        self.has_gpu = False
        self._root = root
        self._table = table
        self._descriptors: dict[int, list[str]] | None = None
        self._counters: dict[tuple[str, str, str], _Counter] = {}
        self._residency: dict[str, tuple[float, str, int]] = {}

    def read(self, now_s: float) -> GpuReading:
        folder = f"{self._root}/sys/class/drm"
        names = list_folder(folder)
        self.has_gpu = any(name.startswith("renderD") for name in names)  # a server's display chip has no such node
        if not self.has_gpu:
            return GpuReading()
        cards = [f"{folder}/{name}" for name in names if name.removeprefix("card").isdigit()]
        totals = [percent for card in cards if (percent := self._device_percent(card, now_s)) is not None]
        self._find_clients()
        return GpuReading(max(totals, default=None), self._client_use(now_s))

    def _device_percent(self, card: str, now_s: float) -> float | None:
        if is_suspended(f"{card}/device"):
            return 0.0
        if percent := read_text(f"{card}/device/gpu_busy_percent"):  # amdgpu
            return float(percent)
        # Intel's drivers give the time that the GPU has rested. The rest is an upper bound of its use.
        if read_text(f"{card}/power/rc6_enable") not in ("", "0"):
            rested_ms = read_text(f"{card}/power/rc6_residency_ms")
        else:
            rested_ms = read_text(f"{card}/device/tile0/gt0/gtidle/idle_residency_ms")
        if rested_ms in ("", "0"):  # one that has never rested has that turned off
            return None
        suspended_ms = read_text(f"{card}/device/power/runtime_suspended_time")
        before_s, suspended_before_ms, rested_before_ms = self._residency.get(card, (now_s, "", 0))
        self._residency[card] = (now_s, suspended_ms, int(rested_ms))
        if now_s <= before_s or suspended_ms != suspended_before_ms or int(rested_ms) < rested_before_ms:
            return 0.0
        rested_s = (int(rested_ms) - rested_before_ms) / 1e3
        return max(100 * (1 - rested_s / (now_s - before_s)), 0.0)

    def _find_clients(self) -> None:
        processes = self._table.processes
        pids = set(processes) if self._descriptors is None else self._table.just_read
        known = self._descriptors or {}
        self._descriptors = {pid: known[pid] for pid in known if pid in processes and pid not in pids}
        for pid in pids:
            folder = f"{self._root}/proc/{pid}/fd"
            if found := [fd for fd in list_folder(folder) if link_target(f"{folder}/{fd}").startswith("/dev/dri/")]:
                self._descriptors[pid] = found

    def _client_use(self, now_s: float) -> list[EngineUse] | None:
        earlier = self._counters
        self._counters = {}
        uses = []
        # The newest process first: logind, for one, keeps a copy of the compositor's descriptor.
        for pid, descriptors in sorted((self._descriptors or {}).items(), reverse=True):
            for descriptor in descriptors:
                fdinfo = read_fields(f"{self._root}/proc/{pid}/fdinfo/{descriptor}", ":")
                device = fdinfo.get("drm-pdev", "")
                for engine, now in _engine_counters(fdinfo, now_s).items():
                    key = (device, fdinfo.get("drm-client-id", f"{pid}/{descriptor}"), engine)
                    if key in self._counters:  # a duplicated or inherited descriptor
                        continue
                    before = earlier.get(key, now)
                    # A counter may fall for a while, and the kernel asks readers to keep the higher value.
                    self._counters[key] = now._replace(busy=max(now.busy, before.busy))
                    if now.busy > before.busy and now.clock > before.clock:
                        percent = 100 * (now.busy - before.busy) / (now.clock - before.clock)
                        uses.append(EngineUse(pid, f"{device} {engine}", percent, engine.startswith(_VIDEO_ENGINES)))
        return uses if self._counters else None
