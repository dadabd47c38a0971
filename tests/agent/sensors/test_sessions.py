import os

import pytest

SSH = {"REMOTE": 1, "TYPE": "tty"}
CASES = {
    "at the desktop": ({"SEAT": "seat0"}, "busy", "busy"),
    "switched away": ({"SEAT": "seat0", "STATE": "online"}, "busy", "busy"),
    "root at the console": ({"SEAT": "seat0", "CLASS": "user-early", "TYPE": "tty"}, "busy", "busy"),
    "the greeter": ({"SEAT": "seat0", "CLASS": "greeter"}, "idle", "idle"),
    "logged out, with tmux left": ({"SEAT": "seat0", "STATE": "closing"}, "idle", "idle"),
    "ssh": (SSH, "idle", "busy"),
    "a remote desktop": ({"TYPE": "x11"}, "idle", "busy"),
    "cron": ({"CLASS": "background", "TYPE": "unspecified"}, "idle", "idle"),
    "a lingering user": ({"CLASS": "manager", "TYPE": "unspecified"}, "idle", "idle"),
}


@pytest.mark.parametrize(("fields", "under_lab", "counting_all"), CASES.values(), ids=CASES)
def test_which_sessions_count(tree, fields, under_lab, counting_all):
    tree.session("2", **fields)
    os.mkfifo(tree.root / "run/systemd/sessions/2.ref")
    agent = tree.start(policy="lab")
    assert (tree.live(), tree.report.problems) == (under_lab, ())
    agent.reconfigure(tree.settings(policy="lab", busy_sessions="all"))
    assert tree.live() == counting_all
    agent.reconfigure(tree.settings(policy="desktop"))
    assert tree.live() == "idle"


def test_a_missing_logind_is_a_problem_only_where_logins_count(tree):
    tree.remove("run/systemd")
    agent = tree.start(policy="lab")
    tree.live()
    assert "systemd-logind is not running" in tree.report.problems[0]
    agent.reconfigure(tree.settings())
    assert tree.report.problems == ()
