"""`idlecast install` and `uninstall`."""

import os
import sys
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import msgspec

from idlecast.agent.identity import IDENTITY_FILE, identity_from
from idlecast.agent.resolved_settings import ResolvedSettings
from idlecast.cli.access import join_option, read_token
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
)
from idlecast.runtime.errors import Failure, InputError
from idlecast.systemd import installer
from idlecast.systemd.installer import Service, Step, Write
from idlecast.systemd.units import installation_paths, why_unreadable


def _service_options(command: Callable[..., Any]) -> Callable[..., Any]:
    for option in (
        click.option("--root", type=click.Path(path_type=Path), help="Stage the files under this folder; run nothing."),
        click.option("--dry-run", is_flag=True, help="Only print what would be done."),
        click.option("--collector", is_flag=True, help="The collector's service, not the agent's."),
        click.option("--user", is_flag=True, help="For this user only; needs no root."),
    ):
        command = option(command)
    return command


def _service(collector: bool, user: bool, live: bool) -> Service:
    role: Role = "collector" if collector else "agent"
    if live and (sys.platform != "linux" or not Path("/run/systemd/system").is_dir()):
        raise Failure(f"systemd does not run here; run `idlecast {role}` in the foreground instead")
    if user:
        units_dir = user_config_dir().parent / "systemd/user"
        return Service(role, True, user_data_dir(), user_config_dir() / f"{role}.toml", units_dir)
    if live and os.geteuid() != 0:
        raise Failure("a system service needs root; use sudo, or add --user")
    return Service(role, False, SYSTEM_DATA_DIRS[role], SYSTEM_CONFIG_DIR / f"{role}.toml", Path("/etc/systemd/system"))


def _do(steps: list[Step], root: Path | None, dry_run: bool) -> None:
    for step in steps:
        click.echo(installer.describe(step, root))
        if not dry_run:
            installer.carry_out([step], root)
        elif isinstance(step, Write):
            click.echo(textwrap.indent("(a secret, mode 0600)" if step.secret else step.content.decode(), "    "))


@click.command()
@join_option
@_service_options
def install(join: str | None, user: bool, collector: bool, dry_run: bool, root: Path | None) -> None:
    """Install the agent as a systemd service, and start it. Run it again after an upgrade."""
    if collector and join:
        raise InputError("--join is for an agent; leave out --collector")
    token = read_token(join)
    live = not (dry_run or root)
    service = _service(collector, user, live)
    if not user and (cause := why_unreadable(installation_paths())):
        fix = "install idlecast under /opt with the system's Python, or add --user"
        problem = f"the service could not read this installation: {cause}; {fix}"
        if live:
            raise Failure(problem)
        click.echo(f"warning: {problem}", err=True)
    config = installer.under(root, service.config_file)
    keyboard = False
    if config.exists() and "data_dir" in read_toml(config):
        raise InputError(f"{config}: the service keeps its data in {service.data_dir}; remove the line data_dir")
    if config.exists() and collector:
        collector_settings(config)
    elif config.exists():
        settings = agent_settings(config)
        ResolvedSettings.of(settings)
        keyboard = settings.keyboard_idle_s > 0
    secrets = {IDENTITY_FILE: msgspec.json.encode(identity_from(token))} if token else {}
    _do(installer.install_steps(service, secrets, has_config=config.exists(), keyboard=keyboard), root, dry_run)
    if live:
        hint = "" if collector else f" `{'' if user else 'sudo '}idlecast status` shows what it sees."
        click.echo(f"The {service.role} is running.{hint}")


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
    service = _service(collector, user, live)
    if purge and not dry_run:
        confirm_erasure(f"this {service.role}", yes)
    _do(installer.stop_steps(service), root, dry_run)
    if purge and live and not collector and (service.data_dir / IDENTITY_FILE).exists():
        try:
            forget_this_host(agent_settings(data_dir=service.data_dir), local=local)
        except Failure:
            _do(installer.uninstall_steps(service, root, purge=False), root, dry_run)  # the login stays, to try again
            raise
    _do(installer.uninstall_steps(service, root, purge=purge), root, dry_run)
    if live and not purge:
        click.echo(f"Its data stays in {service.data_dir}; the same command with --purge erases it.")
