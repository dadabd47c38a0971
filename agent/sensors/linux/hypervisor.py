"""Whether this is a virtual machine, whose clocks stop when it is paused."""

from pathlib import Path

from idlecast.agent.sensors.linux.files import read_text

_PRODUCT_WORDS = ("virtual", "vmware", "qemu", "kvm", "parallels", "bhyve")


def _has_cpu_flag(root: Path) -> bool:
    try:
        with (root / "proc/cpuinfo").open(errors="replace") as lines:
            return "hypervisor" in next((line for line in lines if line.startswith("flags")), "").split()
    except OSError:
        return False


def is_virtual_machine(root: Path) -> bool:
    """Only x86 has the CPU flag. Elsewhere it shows in the firmware's names, or in the name of WSL's kernel."""
    product = " ".join(read_text(f"{root}/sys/class/dmi/id/{name}") for name in ("sys_vendor", "product_name"))
    return (
        _has_cpu_flag(root)
        or any(word in product.lower() for word in _PRODUCT_WORDS)
        or "microsoft" in read_text(f"{root}/proc/sys/kernel/osrelease").lower()
    )
