"""`idlecast install` and `uninstall`."""

import textwrap
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import click
import msgspec
from msgspec.structs import replace

from idlecast.agent.identity import IDENTITY_FILE, identity_from
from idlecast.agent.pause import USER_PAUSE_FILE, encode_pause
from idlecast.agent.reasons import describe_rule
from idlecast.agent.report import StatusReport, read_report
from idlecast.agent.resolved_settings import ResolvedSettings
from idlecast.agent.sensors.sessions import has_seat
from idlecast.agent.sensors.suite import Sensors
from idlecast.agent.settings import AgentSettings
from idlecast.agent.settings_file import new_settings_file, with_policy
from idlecast.agent.storage.schema import DATABASE_FILE
from idlecast.cli.access import join_option, read_token
from idlecast.cli.folder_owner import as_owner, refuse_links
from idlecast.cli.forgetting import confirm_erasure, forget_this_host, local_option
from idlecast.cli.settings import (
    SYSTEM_CONFIG_DIR,
    SYSTEM_DATA_DIRS,
    Role,
    agent_settings,
    collector_settings,
    read_toml,
    user_config_dir,
    user_data_dir,
    warn,
)
from idlecast.models.idle_rule import POLICY_RULES, Policy
from idlecast.runtime.errors import Failure, InputError
from idlecast.runtime.install_steps import Edit, Write
from idlecast.runtime.service_access import NO_DEVICES, DeviceAccess
from idlecast.services.contract import InstallRequest, ServiceManager, ServiceStep, ServiceTarget, carry_out, describe
from idlecast.services.managers import service_manager

START_WITHIN_S = 120
IMPORT_HINT = "`idlecast import --from-system` gives its forecasts a head start from this machine's own logs."


def _service_options(command: Callable[..., Any]) -> Callable[..., Any]:
    for option in (
        click.option("--root", type=click.Path(path_type=Path), help="Stage the files under this folder; run nothing."),
        click.option("--dry-run", is_flag=True, help="Only print what would be done."),
        click.option("--collector", is_flag=True, help="The collector's service, not the agent's."),
        click.option("--user", is_flag=True, help="For this user only; needs no root. Not on Windows."),
    ):
        command = option(command)
    return command


def _manager(collector: bool, user: bool, root: Path | None, live: bool) -> ServiceManager:
    role: Role = "collector" if collector else "agent"
    data_dir = user_data_dir() if user else SYSTEM_DATA_DIRS[role]
    config_dir = user_config_dir() if user else SYSTEM_CONFIG_DIR
    manager = service_manager(ServiceTarget(role, user, data_dir, config_dir / f"{role}.toml", root))
    if live:
        manager.check_may_change()
    return manager


def _do(steps: list[ServiceStep], root: Path | None, dry_run: bool) -> None:
    for step in steps:
        click.echo(describe(step, root))
        if not dry_run:
            carry_out(step, root)
        elif isinstance(step, Write):
            click.echo(
                textwrap.indent("(a secret, closed to other users)" if step.secret else step.content.decode(), "    ")
            )


class _InstallPlan(NamedTuple):
    config: Write | Edit | None
    devices: DeviceAccess = NO_DEVICES
    notes: tuple[str, ...] = ()


def _plan_collector(manager: ServiceManager) -> _InstallPlan:
    if (config := manager.staged(manager.target.config_file)).exists():
        collector_settings(config)
        return _InstallPlan(None)
    note = b'# Settings of the idlecast collector, one on each line, such as: fleet = "default"\n'
    return _InstallPlan(Write(manager.target.config_file, note))


def _choose_policy(manager: ServiceManager, given: Policy | None) -> tuple[Policy | None, str]:
    """The policy to write, if any, and the reason in words. An upgrade never changes the volunteer's rule."""
    if given:
        return given, ""
    if manager.was_installed():
        return None, ", as before; --policy chooses another"
    if has_seat(manager.target.root or Path("/")):
        return "desktop", ", since this machine has a screen and a login; --policy chooses another"
    return None, ", since nobody seems to sit at this machine; --policy chooses another"


def _plan_agent(manager: ServiceManager, given: Policy | None) -> _InstallPlan:
    target = manager.target
    config = manager.staged(target.config_file)
    policy, why = _choose_policy(manager, given)
    step: Write | Edit | None = None
    if config.exists():
        settings = agent_settings(config)
        if policy:
            step = Edit(target.config_file, with_policy(config, policy))
    else:
        settings = AgentSettings(data_dir=target.data_dir, share_hardware=not manager.was_installed())
        step = Write(target.config_file, new_settings_file(policy, share_hardware=settings.share_hardware))
    settings = replace(settings, policy=policy or settings.policy)
    resolved = ResolvedSettings.of(settings)
    rule = resolved.rule_settings
    has_nvidia = manager.staged(Path("/sys/bus/pci/drivers/nvidia")).exists()
    devices = DeviceAccess(input=rule.keyboard_idle_s > 0, nvidia=rule.busy_on_gpu and has_nvidia)
    notes = [f"The policy is {settings.policy}{why}.", describe_rule(rule, Sensors(settings, resolved.quiet).presence)]
    if settings.share_hardware:
        notes.append(
            "It shares this machine's hardware: memory, architecture, system and GPU models. "
            f"To stop that, set share_hardware = false in {target.config_file}."
        )
    return _InstallPlan(step, devices, tuple(notes))


def _latest_report(folder: Path) -> StatusReport | None:
    with suppress(Failure, OSError), as_owner(folder):
        return read_report(folder, time.time())
    return None


def _await_first_report(manager: ServiceManager, earlier: StatusReport | None) -> None:
    """Windows and launchd call a service started as soon as its process exists. A script needs more than that."""
    started_at_s = time.time()
    deadline_s = time.monotonic() + START_WITHIN_S
    while time.monotonic() < deadline_s:
        report = _latest_report(manager.target.data_dir)
        if report and (earlier is None or report.pid != earlier.pid or report.written_at > started_at_s):
            return
        time.sleep(0.2)
    raise Failure(f"the service is installed, but the agent has not started; see {manager.log_location()}")


@click.command()
@join_option
@click.option(
    "--policy",
    type=click.Choice(list(POLICY_RULES), case_sensitive=False),
    help="What counts as busy.  [default: as before; if new, desktop on a machine with a screen, else cpu]",
)
@_service_options
def install(
    join: str | None, policy: Policy | None, user: bool, collector: bool, dry_run: bool, root: Path | None
) -> None:
    """Install the agent as a service, and start it. Run it again after an upgrade."""
    if collector and (join or policy):
        raise InputError(f"{'--join' if join else '--policy'} is for an agent; leave out --collector")
    live = not (dry_run or root)
    manager = _manager(collector, user, root, live)
    target = manager.target
    if problem := manager.installation_problem():
        if live:
            raise Failure(problem)
        click.echo(f"warning: {problem}", err=True)
    refuse_links(manager.staged(target.data_dir))
    token = read_token(join)
    config = manager.staged(target.config_file)
    if config.exists() and "data_dir" in read_toml(config):
        raise InputError(f"{config}: the service keeps its data in {target.data_dir}; remove the line data_dir")
    plan = _plan_collector(manager) if collector else _plan_agent(manager, policy)
    is_new_agent = not collector and not manager.staged(target.data_dir / DATABASE_FILE).exists()
    secrets = {IDENTITY_FILE: msgspec.json.encode(identity_from(token))} if token else {}
    request = InstallRequest(secrets, plan.config, plan.devices, user_files={USER_PAUSE_FILE: encode_pause(None)})
    must_wait = live and not manager.waits_until_ready
    earlier_report = _latest_report(target.data_dir) if must_wait else None
    _do(manager.install_steps(request), root, dry_run)
    if must_wait:
        _await_first_report(manager, earlier_report)
    for note in (*plan.notes, *manager.notes(request)):
        click.echo(note)
    if live:
        hint = "" if collector else f" `{manager.status_command()}` shows what it sees."
        click.echo(f"The {target.role} is running.{hint}")
    if is_new_agent:
        click.echo(IMPORT_HINT)


@click.command()
@click.option("--purge", is_flag=True, help="Also erase its data and settings; an agent's is forgotten everywhere.")
@click.option("--yes", is_flag=True, help="Do not ask before erasing.")
@local_option
@_service_options
def uninstall(
    purge: bool, yes: bool, local: bool, user: bool, collector: bool, dry_run: bool, root: Path | None
) -> None:
    """Stop and remove the service. Its data and settings stay, unless --purge is given."""
    live = not (dry_run or root)
    manager = _manager(collector, user, root, live)
    data_dir = manager.target.data_dir
    if purge and not dry_run:
        confirm_erasure(f"this {manager.target.role}", yes)
    _do(manager.stop_steps(), root, dry_run)
    if purge and live and not collector and (data_dir / IDENTITY_FILE).exists():
        try:
            settings = agent_settings(on_mistake=warn, data_dir=data_dir)
            with as_owner(data_dir):
                forget_this_host(settings, local=local)
        except Failure:
            _do(manager.uninstall_steps(purge=False), root, dry_run)  # the login stays, to try again
            raise
    _do(manager.uninstall_steps(purge=purge), root, dry_run)
    if live and not purge:
        click.echo(f"Its data stays in {data_dir}; the same command with --purge erases it.")
