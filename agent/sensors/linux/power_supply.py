"""Whether the machine runs on battery, from `/sys/class/power_supply`."""

from pathlib import Path

from idlecast.agent.sensors.linux.files import list_folder, read_text


def is_on_battery(root: Path) -> bool:
    folder = f"{root}/sys/class/power_supply"
    batteries = []
    has_offline_supply = False
    for name in list_folder(folder):
        supply = f"{folder}/{name}"
        if read_text(f"{supply}/scope") == "Device":  # it powers a mouse, a keyboard or a gamepad
            continue
        if read_text(f"{supply}/type") == "Battery":
            batteries.append(supply)
            continue
        online = read_text(f"{supply}/online")
        if online not in ("", "0"):  # USB supplies also say 2, for a programmable voltage
            return False
        has_offline_supply |= online == "0"
    # Only now, as a battery's status is a slow call into the firmware.
    statuses = {read_text(f"{battery}/status") for battery in batteries if read_text(f"{battery}/present") != "0"}
    if "Discharging" in statuses:
        return True
    return bool(statuses) and has_offline_supply and "Charging" not in statuses
