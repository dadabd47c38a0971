"""`idlecast enroll` and `revoke`."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from idlecast.cli.access import fleet_of, fleet_option
from idlecast.cli.options import config_option, data_dir_option
from idlecast.cli.settings import collector_settings
from idlecast.collector.broker import enrolment
from idlecast.collector.broker.embedded import running_access
from idlecast.collector.broker.logins import COLLECTOR, Role, read_logins
from idlecast.protocol.retained import clear_retained
from idlecast.runtime.errors import Failure

_USES = {
    "host": "idlecast install --join -",
    "coordinator": "idlecast pick --join -",
    "replay": "idlecast replay --join -",
}


@click.command()
@click.option("--role", type=click.Choice(list(_USES)), default="host", show_default=True)
@click.option("--wss", is_flag=True, help="Name the wss:// address, for a network that allows only web traffic.")
@click.option("--list", "listing", is_flag=True, help="List the logins instead.")
@fleet_option
@data_dir_option
@config_option
def enroll(role: Role, wss: bool, listing: bool, config: Path | None, **flags: Any) -> None:
    """Print the token with which one host, coordinator or replay joins the embedded broker."""
    settings = collector_settings(config, own=False, **flags)
    if listing:
        for name, login in read_logins(settings.data_dir).users.items():
            if name != COLLECTOR:
                click.echo(f"{name:<26}{login.role:<13}{login.fleet}")
        return
    token = enrolment.enroll(settings.data_dir, role, fleet_of(settings, None), wss=wss)
    click.echo(token.text())
    user = token.access.username
    click.echo(f"Keep it secret, and give it to `{_USES[role]}`. `idlecast revoke {user}` ends it.", err=True)
    if token.http_token:
        click.echo(f"For the dashboard and the HTTP API alone: {token.http_token}", err=True)


@click.command()
@click.argument("name")
@data_dir_option
@config_option
def revoke(name: str, data_dir: Path | None, config: Path | None) -> None:
    """End the login NAME at once. A host's name is its id; its stored history stays until `idlecast forget`."""
    folder = collector_settings(config, data_dir=data_dir).data_dir
    login = enrolment.revoke(folder, name)
    if login.role == "host" and (access := running_access(folder)):
        with suppress(Failure):  # its forecast then expires by itself
            clear_retained(access, login.fleet, name, forget=False)
    click.echo(f"Revoked {name}.")
