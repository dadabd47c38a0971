"""`idlecast pause`, `resume` and `reset-identity`."""

import time
from contextlib import suppress
from pathlib import Path

import click

from idlecast.agent.identity import IDENTITY_FILE, new_identity
from idlecast.agent.pause import Pause, set_pause
from idlecast.agent.places import write_places
from idlecast.agent.report import read_report
from idlecast.cli.access import join_option, read_token
from idlecast.cli.options import Duration, config_option, data_dir_option
from idlecast.cli.settings import agent_settings
from idlecast.runtime.durations import format_duration
from idlecast.runtime.errors import Failure
from idlecast.runtime.folders import exclusive

CONFIRM_WITHIN_S = 10


def _agent_folder(config: Path | None, data_dir: Path | None) -> Path:
    folder = agent_settings(config, data_dir=data_dir).data_dir
    if not (folder / IDENTITY_FILE).exists():
        raise Failure(f"no agent has run in {folder}; give --data-dir, or use sudo for the system service")
    return folder


def _change(folder: Path, pause: Pause | None) -> None:
    """Returns once a running agent has obeyed."""
    set_pause(folder, pause)
    deadline_s, outdated = time.monotonic() + CONFIRM_WITHIN_S, "online" if pause else "paused"
    with suppress(Failure):
        while read_report(folder, time.time()).status == outdated and time.monotonic() < deadline_s:
            time.sleep(0.1)


@click.command()
@click.argument("duration", type=Duration(), required=False)
@data_dir_option
@config_option
def pause(duration: float | None, data_dir: Path | None, config: Path | None) -> None:
    """Stop offering and observing this host, for DURATION (such as 2h) or until `idlecast resume`."""
    _change(_agent_folder(config, data_dir), Pause(duration and time.time() + duration))
    click.echo(f"Paused for {format_duration(duration)}." if duration else "Paused until `idlecast resume`.")


@click.command()
@data_dir_option
@config_option
def resume(data_dir: Path | None, config: Path | None) -> None:
    """End a pause."""
    _change(_agent_folder(config, data_dir), None)
    click.echo("Resumed.")


@click.command()
@join_option
@data_dir_option
@config_option
def reset_identity(join: str | None, data_dir: Path | None, config: Path | None) -> None:
    """Give this host a new id, or a new token's, and drop its old login. The history stays. Stop the agent first."""
    folder, token = _agent_folder(config, data_dir), read_token(join)
    with exclusive(folder, "agent"):
        identity = new_identity(folder, token)
        write_places(folder, [])  # what was sent under the old id is the other machine's to erase
    advice = "" if token else " If the broker needs a login, join again with a new token."
    click.echo(f"This host is now {identity.host}.{advice}")
