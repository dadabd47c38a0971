import re
import threading

from idlecast.agent import sensors as package
from idlecast.agent.sensors import runner
from idlecast.agent.sensors.battery import BatterySensor
from idlecast.agent.sensors.gpu import GpuSensor
from tests.support.linux_tree import KEYBOARD
from tests.support.shared import ROOT
from tests.support.waiting import wait_until


def test_a_sensor_that_raises_or_hangs_costs_only_its_own_answer(tree, monkeypatch):
    release, calls = threading.Event(), []
    tree.session("1", SEAT="seat0")
    agent = tree.start(policy="lab", busy_on_gpu=True)
    monkeypatch.setattr(runner, "TIMEOUT_S", 0.2)
    monkeypatch.setattr(BatterySensor, "is_busy", lambda _: 1 / 0)
    monkeypatch.setattr(GpuSensor, "is_busy", lambda _: calls.append(1) or release.wait())
    try:
        wait_until(lambda: tree.live() and "does not answer" in tree.sensors.problems.get("GPU", ""))
        assert "failed" in tree.sensors.problems["battery"] and calls == [1]
        assert agent.storage.tracker.reason == "session"  # which is asked after both
    finally:
        release.set()
    wait_until(lambda: tree.live() and agent.storage.tracker.reason == "GPU")
    assert "GPU" not in tree.sensors.problems


def test_a_late_sensors_last_answer_stands_for_a_few_samples(monkeypatch):
    release, asked = threading.Event(), runner.SensorRunner()
    assert asked.ask({"slow": lambda: "busy"}) == {"slow": "busy"}
    monkeypatch.setattr(runner, "TIMEOUT_S", 0.5)
    answers = [asked.ask({"slow": release.wait})["slow"] for _ in range(6)]
    release.set()
    assert answers[:3] == ["busy"] * 3 and isinstance(answers[-1], TimeoutError)


def test_sampling_starts_no_thread(tree, monkeypatch):
    tree.plug_in("event0", KEYBOARD)
    tree.start(policy="desktop", busy_processes=("obs",), busy_sessions="all")
    started = []
    monkeypatch.setattr(threading.Thread, "start", started.append)
    assert (tree.live(50), started) == ("idle", [])


def test_a_server_has_no_problems(tree):
    tree.remove("run")
    tree.start()
    assert (tree.live(), tree.report.problems) == ("idle", ())


def test_a_sensor_is_added_by_writing_one_file(tree, tmp_path, monkeypatch):
    example = re.search(r"```python\n(from idlecast.agent.*?)```", (ROOT / "CONTRIBUTING.md").read_text(), re.DOTALL)[1]
    flag = tmp_path / "flag"
    (tmp_path / "flag_file.py").write_text(example.replace("/run/do-not-disturb", str(flag)))
    monkeypatch.setattr(package, "__path__", [*package.__path__, str(tmp_path)])
    tree.start()
    assert tree.live() == "idle"
    flag.touch()
    assert tree.live() == "busy" and tree.report.reason in tree.report.rule
