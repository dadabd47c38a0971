"""What the policies make of real owners' machines, and what a change of settings does to a running agent."""

import json

import pytest
from msgspec.structs import replace

from idlecast.agent.policies import RuleSettings
from idlecast.agent.report import read_report
from idlecast.agent.settings import AgentSettings
from idlecast.agent.storage.importing import import_history
from idlecast.agent.storage.store import AgentStore
from idlecast.collector.replay.synthetic import synthetic_history
from idlecast.models.history import DAY, HOUR, IDLE, OFF
from idlecast.models.idle_rule import IdleRule
from idlecast.protocol.messages import encode
from idlecast.runtime.errors import InputError
from tests.support.linux_tree import KEYBOARD, LinuxTree, linux_only
from tests.support.long_runs import make_samples_cheap
from tests.support.machine import MONDAY, Machine, live, offline_agent, refit_now


@pytest.fixture
def machine():
    return Machine()


def change(agent, **settings):
    agent.reconfigure(replace(agent.settings, **settings))


def test_no_policy_is_the_released_rule_and_any_default_can_be_overridden(tmp_path):
    def rule(**settings):
        return RuleSettings.of(AgentSettings(data_dir=tmp_path, **settings))

    assert rule().load_rule() == IdleRule(25, 20, 20, 0, 0) and rule() == RuleSettings()
    assert rule(busy_above_percent=50).idle_below_percent == 40
    off = {"busy_after_s": 0, "busy_above_cores": 0, "keyboard_idle_s": 0, "busy_on_gpu": False, "detect_guests": False}
    assert rule(policy="desktop", **off) == RuleSettings(policy="desktop")


@linux_only
@pytest.mark.parametrize("cpus", [16, 32])
@pytest.mark.parametrize(("policy", "state"), [("cpu", "idle"), ("lab", "idle"), ("desktop", "busy")])
def test_a_game_on_three_threads(tmp_path, cpus, policy, state):
    tree = LinuxTree(tmp_path, cpus)
    tree.start(policy=policy)
    assert (tree.live(50, user=3), tree.live(10, user=3)) == ("idle", state)
    assert (tree.live(60, user=1.4), tree.live(20, user=1)) == (state, "idle")


@pytest.mark.parametrize("policy", ["desktop", "lab"])
def test_an_hourly_updater_changes_no_forecast(tmp_path, policy):
    curves = []
    for burst in (0, 30):
        machine = Machine()
        (tmp_path / str(burst)).mkdir()
        agent = offline_agent(tmp_path / str(burst), machine, policy=policy)
        for _ in range(12):
            live(agent, machine, 10, load=burst)
            live(agent, machine, 50)
            live(agent, machine, HOUR - 60, step_s=60)
        refit_now(agent)
        agent.publish()
        curves.append(agent.forecast.survival)
        assert agent.storage.history().states.tolist() == [IDLE]
    assert curves[0] == curves[1]


def test_a_busy_spell_begins_with_the_sample_that_ends_the_grace_period(tmp_path, machine):
    agent = offline_agent(tmp_path, machine, policy="lab")
    live(agent, machine, 50, load=90)
    assert "for less than 60 s" in read_report(tmp_path, 0).reason
    machine.sleep(HOUR)
    live(agent, machine, 10 + 100, load=90)
    assert (agent.storage.history().times_s - MONDAY).tolist() == [0, 50, HOUR + 60, HOUR + 110]


def test_a_vm_that_is_paused_every_night_promises_nothing_at_ten(tmp_path, monkeypatch):
    make_samples_cheap(monkeypatch)
    machine = Machine(MONDAY + 8 * HOUR, is_virtual=True)
    agent = offline_agent(tmp_path, machine)
    agent.publish, publish = (lambda: None), agent.publish
    for _ in range(14):
        live(agent, machine, 15 * HOUR, step_s=90)
        machine.wall_s += 9 * HOUR
    live(agent, machine, 14 * HOUR, step_s=90)
    refit_now(agent)
    publish()
    survival = agent.forecast.survival
    assert set(agent.storage.history().states.tolist()) == {IDLE, OFF}
    assert survival.chances[survival.horizons_s.index(4 * HOUR)] < 0.1


@linux_only
def test_the_forecast_names_the_policy_and_nothing_of_the_owner(tmp_path):
    tree = LinuxTree(tmp_path)
    tree.process(50, "secret-game")
    agent = tree.start(policy="desktop", busy_processes=("secret*",))
    tree.live()
    assert agent.forecast.policy == "desktop" and b"secret" not in encode(agent.forecast)
    assert tree.report.rule == (
        "Busy when load is above 25% or 1.5 cores for 60 s, on battery, while secret* runs, while you use the GPU, "
        "or for 5 min after input."
    )


def test_a_released_agents_report_still_loads(tmp_path, machine):
    live(offline_agent(tmp_path, machine), machine, 10)
    report = json.loads((tmp_path / "status.json").read_text())
    for name in ("policy", "rule", "guest_percent", "niced_percent"):
        del report[name]
    del report["forecast"]["policy"]
    (tmp_path / "status.json").write_text(json.dumps(report))
    assert (read_report(tmp_path, 0).policy, read_report(tmp_path, 0).rule) == ("cpu", None)


def experienced_agent(folder, machine, **settings):
    store = AgentStore(folder)
    import_history(store, synthetic_history("server", 1, MONDAY - 9 * DAY, MONDAY), 400)
    store.close()
    agent = offline_agent(folder, machine, **settings)
    live(agent, machine, 60)
    assert not agent.forecast.trust.learning
    return agent


def restart(agent, machine, **settings):
    agent.storage.save()
    agent.storage.store.close()
    agent = offline_agent(agent.settings.data_dir, machine, **settings)
    live(agent, machine, 10)
    return agent


def test_a_new_rule_means_a_week_of_learning_across_restarts(tmp_path, machine):
    agent = experienced_agent(tmp_path, machine)
    change(agent, policy="lab")
    assert agent.forecast.trust.learning
    machine.run(3 * DAY)  # unobserved, which teaches nothing
    agent = restart(agent, machine, policy="lab")
    for asleep_s, learning in ((7 * DAY - HOUR, True), (HOUR, False)):
        machine.sleep(asleep_s)
        live(agent, machine, 20)
        assert agent.forecast.trust.learning == learning
    assert restart(agent, machine, policy="lab", calm_s=5).forecast.trust.learning


def test_time_off_before_a_new_rule_is_no_experience_of_it(tmp_path, machine):
    agent = experienced_agent(tmp_path, machine)
    machine.reboot(off_s=8 * DAY)
    assert restart(agent, machine, policy="lab").forecast.trust.learning


def test_a_new_host_with_an_imported_past_is_not_learning(tmp_path, machine):
    assert experienced_agent(tmp_path, machine, policy="desktop").storage.rule.changed_at_s is None


def test_respelling_a_rule_or_changing_other_settings_is_no_new_rule(tmp_path, machine):
    agent = experienced_agent(tmp_path, machine, quiet_hours=("Sat-Sun 10:00-12:00",), busy_processes=("a", "B"))
    respelled = {"quiet_hours": ("sun 10:00-12:00", "sat 10:00-12:00"), "busy_processes": ("b", "a")}
    change(agent, **respelled, idle_below_percent=20, label="desk", model="tw")
    assert not agent.forecast.trust.learning
    assert not restart(agent, machine, **respelled).forecast.trust.learning


@pytest.mark.parametrize(("added", "learning"), [({}, False), ({"policy": "desktop"}, True)])
def test_an_upgrade_is_a_new_rule_only_with_new_settings(tmp_path, machine, added, learning):
    settings = {"busy_above_percent": 40, "keyboard_idle_s": 60}
    agent = experienced_agent(tmp_path, machine, **settings)
    agent.storage.store.db.execute("DELETE FROM meta WHERE key = 'rule'")  # as the release left it
    assert restart(agent, machine, **settings, **added).forecast.trust.learning == learning


def test_changed_settings_are_in_force_without_a_gap(tmp_path, machine):
    agent = offline_agent(tmp_path, machine)
    live(agent, machine, 60, load=20)
    change(agent, busy_above_percent=10, label="desk", model="tw", bound_method="resample", fleet="other")
    forecast = agent.forecast
    assert (forecast.label, forecast.bounds.idle.method, agent.settings.fleet) == ("desk", "resample", "default")
    assert "tw" in forecast.next_hour
    live(agent, machine, 60, load=20)
    change(agent, busy_above_percent=25, quiet_hours=("00:00-01:00",))
    live(agent, machine, 60)
    assert read_report(tmp_path, 0).reason == "these are quiet hours"
    assert (agent.storage.history().times_s - MONDAY).tolist() == [0, 60]
    refit_now(agent)
    assert "state/tw" in agent.storage.fits


def test_bad_settings_change_nothing(tmp_path, machine):
    agent = offline_agent(tmp_path, machine)
    before = (agent.settings, agent.resolved)
    with pytest.raises(InputError):
        change(agent, policy="lab", quiet_hours=("soon",))
    assert (agent.settings, agent.resolved) == before


def test_fewer_history_days_are_pruned_at_once(tmp_path, machine):
    agent = offline_agent(tmp_path, machine)
    for _ in range(3):
        live(agent, machine, HOUR, step_s=60)
        machine.sleep(DAY - HOUR)
    live(agent, machine, 20)
    refit_now(agent)
    agent.maintain()
    assert agent.storage.store.oldest_number() == 1
    change(agent, history_days=1)
    agent.maintain()
    assert agent.storage.store.oldest_number() > 1


@linux_only
def test_the_last_input_outlasts_a_change_of_settings(tmp_path):
    tree = LinuxTree(tmp_path)
    keyboard = tree.plug_in("event0", KEYBOARD)
    agent = tree.start(policy="desktop")
    keyboard.write(b"x")
    tree.live()
    keyboard.read(1)
    change(agent, keyboard_idle_s=30)
    assert (tree.live(20), tree.live(10)) == ("busy", "idle")
