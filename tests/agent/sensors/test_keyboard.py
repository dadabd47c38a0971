import fcntl
import os
import struct
import time
from ctypes import c_ulong
from pathlib import Path

import pytest

from tests.support.linux_tree import GAMEPAD, KEYBOARD, MOUSE, POWER_BUTTON


def press(tree, device):
    """Takes the event out again afterwards, as closing a real device would."""
    device.write(b"secret")
    state = tree.live()
    assert device.read(6) == b"secret"  # the agent left it unread
    return state


@pytest.mark.parametrize("keys", [KEYBOARD, MOUSE, GAMEPAD, (0x14A,), (0x120,)])
def test_input_is_busy_at_once_and_for_five_minutes(tree, keys):
    device = tree.plug_in("event3", keys)
    tree.start(policy="desktop")
    assert tree.live() == "idle"
    assert press(tree, device) == "busy"
    assert (tree.report.reason, tree.report.problems) == ("the keyboard, mouse or gamepad was used lately", ())
    assert (tree.live(290), tree.live()) == ("busy", "idle")


@pytest.mark.parametrize(("keys", "properties"), [(POWER_BUTTON, ()), ((), ()), (GAMEPAD, (6,))])
def test_buttons_switches_and_motion_sensors_are_not_the_owner(tree, keys, properties):
    device = tree.plug_in("event0", keys, properties)
    tree.start(policy="desktop")
    assert press(tree, device) == "idle"


def test_input_counts_only_when_asked_for(tree):
    device = tree.plug_in("event0", KEYBOARD)
    tree.start()
    assert press(tree, device) == "idle"


def test_the_kernel_is_asked_for_only_a_gamepads_buttons(tree, monkeypatch):
    masks = []

    def ioctl(descriptor, request, argument):
        kind, _, address = struct.unpack("IIQ", argument)
        masks.append((request, kind, c_ulong.from_address(address).value))

    monkeypatch.setattr(fcntl, "ioctl", ioctl)
    tree.plug_in("event0", GAMEPAD)
    tree.start(policy="desktop")
    assert masks == [(0x40104593, 0, 0b10)]


def test_devices_come_and_go_and_going_is_no_input(tree):
    tree.plug_in("event0", KEYBOARD)
    tree.start(policy="desktop")
    tree.unplug("event0")
    assert not tree.agent.owner_returned()
    assert (tree.live(), tree.report.problems) == ("idle", ())
    gamepad = tree.plug_in("event0", GAMEPAD)
    tree.live()
    assert press(tree, gamepad) == "busy"


def test_the_devices_are_released_when_the_sensor_is_turned_off_or_closed(tree):
    def times_open():
        return sum(link.resolve() == tree.root / "dev/input/event0" for link in Path("/proc/self/fd").iterdir())

    tree.plug_in("event0", KEYBOARD)
    agent = tree.start(policy="desktop")
    assert times_open() == 2
    agent.reconfigure(tree.settings())
    assert times_open() == 1
    agent.reconfigure(tree.settings(policy="desktop"))
    assert times_open() == 2
    tree.sensors.close()
    assert times_open() == 1


def test_input_asks_for_a_sample_only_while_the_host_is_idle(tree):
    device = tree.plug_in("event0", KEYBOARD)
    agent = tree.start(policy="desktop")
    tree.live()
    assert not agent.owner_returned()
    device.write(b"x")
    assert agent.owner_returned()
    tree.spend(1)
    agent.sample()
    assert agent.forecast.now.state == "busy" and not agent.owner_returned()


@pytest.mark.parametrize(
    ("has_keyboard", "settings", "problem"),
    [
        (True, {"policy": "desktop"}, "may not open the keyboard"),
        (True, {"keyboard_idle_s": 60}, "may not open the keyboard"),
        (False, {"policy": "desktop"}, "finds no keyboard"),
        (False, {"keyboard_idle_s": 60}, None),
        (True, {}, None),
    ],
)
def test_an_unused_terminal_does_not_pass_for_a_working_sensor(tree, has_keyboard, settings, problem):
    tree.write({"dev/tty1": "", "sys/class/tty/tty0/active": "tty1\n"})
    os.utime(tree.root / "dev/tty1", (0, 0))
    if has_keyboard:
        tree.plug_in("event0", KEYBOARD, may_open=False)
    tree.start(**settings)
    assert tree.live() == "idle"
    assert [problem in words for words in tree.report.problems] == ([True] if problem else [])


@pytest.mark.parametrize("terminal", ["dev/pts/4", "dev/tty2"])
def test_typing_in_a_terminal_is_input(tree, terminal):
    tree.write({terminal: "", "sys/class/tty/tty0/active": "tty2\n"})
    os.utime(tree.root / terminal, (time.time() - 5000, time.time()))  # output alone is not
    tree.start(policy="desktop")
    assert tree.live() == "idle"
    os.utime(tree.root / terminal)
    assert (tree.live(), tree.report.reason) == ("busy", "someone typed in a terminal lately")
