"""`idlecast pause`, `resume` and `reset-identity`."""

import errno
import time
from contextlib import suppress
from pathlib import Path

import click

from idlecast.agent.identity import IDENTITY_FILE, new_identity
from idlecast.agent.pause import Pause, end_pause, is_ordinary_user, set_pause, set_user_pause
from idlecast.agent.publish_targets import write_targets
from idlecast.agent.report import read_report, running_agent
from idlecast.agent.settings import AgentSettings
from idlecast.cli.access import join_option, read_token
from idlecast.cli.folder_owner import continue_as_owner
from idlecast.cli.options import config_option, data_dir_option
from idlecast.cli.settings import agent_settings, warn
from idlecast.runtime.durations import format_exact_duration, parse_duration
from idlecast.runtime.errors import Failure
from idlecast.runtime.folders import exclusive, write_problem
from idlecast.runtime.system import USE_ADMINISTRATOR

CONFIRM_WITHIN_S = 10


def _existing_agent(config: Path | None, data_dir: Path | None) -> AgentSettings:
    settings = agent_settings(config, on_mistake=warn, data_dir=data_dir)
    folder = settings.data_dir
    continue_as_owner(folder)
    if not (folder / IDENTITY_FILE).exists():
        raise Failure(f"no agent has run in {folder}; give --data-dir, or {USE_ADMINISTRATOR} for the system service")
    return settings


def _await_agent(folder: Path, outdated_status: str) -> None:
    """Returns once a running agent has obeyed."""
    deadline_s = time.monotonic() + CONFIRM_WITHIN_S
    with suppress(Failure):
        while read_report(folder, time.time()).status == outdated_status and time.monotonic() < deadline_s:
            time.sleep(0.1)


def _stop_instead(folder: Path, error: OSError) -> None:
    """The last resort, as on a disk that has turned read-only. A stopped agent offers nothing either."""
    problem = write_problem(folder, error)
    agent = None if error.errno == errno.EACCES else running_agent(folder)
    if agent is None:
        raise Failure(problem)
    agent.terminate()
    click.echo(f"The pause cannot be stored, so the agent was stopped until you start it again: {problem}.")


@click.command()
@click.argument("words", metavar="[DURATION]", nargs=-1)
@data_dir_option
@config_option
def pause(words: tuple[str, ...], data_dir: Path | None, config: Path | None) -> None:
    """Stop offering and observing this host, for DURATION (such as 2h or 90 minutes) or until `idlecast resume`."""
    typed = " ".join(words)
    duration = parse_duration(typed) if words else None
    settings = _existing_agent(config, data_dir)
    folder = settings.data_dir
    in_force = Pause(duration and time.time() + duration)
    if is_ordinary_user(folder):
        if not settings.users_may_pause:
            raise Failure("the administrator does not let users pause this machine (users_may_pause); ask them to")
        set_user_pause(folder, in_force)
    else:
        try:
            in_force = set_pause(folder, in_force)
        except OSError as error:
            _stop_instead(folder, error)
            return
    _await_agent(folder, "online")
    if duration and in_force.until:
        hint = f" A bare number counts seconds; for minutes, write {typed}m." if typed.isdigit() else ""
        click.echo(f"Paused for {format_exact_duration(duration)}.{hint}")
    else:
        click.echo(f"Paused until `idlecast resume`{', as the disk has no room to note an end' if duration else ''}.")


@click.command()
@data_dir_option
@config_option
def resume(data_dir: Path | None, config: Path | None) -> None:
    """End a pause."""
    folder = _existing_agent(config, data_dir).data_dir
    if is_ordinary_user(folder):
        set_user_pause(folder, None)
        _await_agent(folder, "paused")
        if read_report(folder, time.time()).status == "paused":
            raise Failure(f"an administrator has paused this machine; to end that pause, {USE_ADMINISTRATOR}")
    else:
        end_pause(folder)
        _await_agent(folder, "paused")
    click.echo("Resumed.")


@click.command()
@join_option
@data_dir_option
@config_option
def reset_identity(join: str | None, data_dir: Path | None, config: Path | None) -> None:
    """Give this host a new id, or a new token's, and drop its old login. The history stays. Stop the agent first."""
    folder = _existing_agent(config, data_dir).data_dir
    token = read_token(join)
    with exclusive(folder, "agent"):
        identity = new_identity(folder, token)
        write_targets(folder, [])  # what was sent under the old id is the other machine's to erase
    advice = "" if token else " If the broker needs a login, join again with a new token."
    click.echo(f"This host is now {identity.host}.{advice}")
