import pytest

MAINS = {"type": "Mains", "online": 1}
UNPLUGGED = {"type": "Mains", "online": 0}
DRAINING = {"type": "Battery", "status": "Discharging", "present": 1}
RESTING = DRAINING | {"status": "Not charging"}
CHARGING = DRAINING | {"status": "Charging"}
MOUSE = DRAINING | {"scope": "Device", "online": 1}
CASES = {
    "a desktop": ({}, "idle"),
    "a wireless mouse": ({"hidpp_battery_0": MOUSE}, "idle"),
    "a mouse is no mains": ({"hidpp_battery_0": MOUSE, "AC": UNPLUGGED, "BAT0": DRAINING}, "busy"),
    "the second battery drains": ({"BAT0": RESTING, "BAT1": DRAINING}, "busy"),
    "a battery of another name": ({"ADP1": UNPLUGGED, "CMB0": DRAINING}, "busy"),
    "charging by USB-C": (
        {"AC": UNPLUGGED, "ucsi-source-psy-1": {"type": "USB", "online": 1}, "BAT0": RESTING},
        "idle",
    ),
    "a charger that is not listed": ({"AC": UNPLUGGED, "BAT0": CHARGING}, "idle"),
    "just unplugged": ({"AC": UNPLUGGED, "BAT0": DRAINING | {"status": "Full"}}, "busy"),
    "draining to its charge limit": ({"AC": MAINS, "BAT0": DRAINING}, "idle"),
    "a desktop's empty USB-C port": ({"ucsi-source-psy-1": {"type": "USB", "online": 0}}, "idle"),
    "an empty bay": ({"AC": UNPLUGGED, "BAT0": {"type": "Battery", "present": 0}}, "idle"),
}


def add_supplies(tree, supplies):
    for name, files in supplies.items():
        tree.write({f"sys/class/power_supply/{name}/{file}": f"{value}\n" for file, value in files.items()})


@pytest.mark.parametrize(("supplies", "state"), CASES.values(), ids=CASES)
def test_power_supplies(tree, supplies, state):
    add_supplies(tree, supplies)
    tree.start()
    assert (tree.live(), tree.report.problems) == (state, ())


def test_it_can_be_turned_off(tree):
    add_supplies(tree, {"BAT0": DRAINING})
    tree.start(busy_on_battery=False)
    assert tree.live() == "idle"
