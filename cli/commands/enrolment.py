"""`idlecast enroll` and `revoke`."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from idlecast.cli.access import fleet_of, fleet_option
from idlecast.cli.folder_owner import continue_as_owner
from idlecast.cli.options import config_option, data_dir_option
from idlecast.cli.settings import collector_settings
from idlecast.collector.broker import enrolment
from idlecast.collector.broker.embedded import running_access
from idlecast.collector.broker.logins import COLLECTOR, Role, read_logins
from idlecast.collector.roster import read_roster, roster_path
from idlecast.protocol.retained import clear_retained
from idlecast.runtime.errors import Failure

MAX_ENROLLED_AT_ONCE = 10_000
_USES = {
    "host": "idlecast install --join -",
    "coordinator": "idlecast pick --join -",
    "replay": "idlecast replay --join -",
}


@click.command()
@click.option("--role", type=click.Choice(list(_USES)), default="host", show_default=True)
@click.option(
    "--name", metavar="NAME", help="The host's name, which it cannot change. With --count: NAME-01 and so on."
)
@click.option("--tag", "tags", metavar="TAG", multiple=True, help="A tag for `pick --tag`; may be repeated.")
@click.option(
    "--count", type=click.IntRange(1, MAX_ENROLLED_AT_ONCE), help="Print this many lines of name, tab, token."
)
@click.option("--wss", is_flag=True, help="Name the wss:// address, for a network that allows only web traffic.")
@click.option("--list", "listing", is_flag=True, help="List the logins instead.")
@fleet_option
@data_dir_option
@config_option
def enroll(
    role: Role,
    name: str | None,
    tags: tuple[str, ...],
    count: int | None,
    wss: bool,
    listing: bool,
    config: Path | None,
    **flags: Any,
) -> None:
    """Print the token with which one host, coordinator or replay joins the embedded broker."""
    settings = collector_settings(config, own=False, **flags)
    continue_as_owner(settings.data_dir)
    outside = enrolment.outside_broker(settings.data_dir, settings.broker)
    if listing:
        _list_logins(settings.data_dir)
        if outside:
            click.echo(f"These are the embedded broker's logins. The collector uses {outside} instead.", err=True)
        return
    if outside:
        raise Failure(
            f"the collector uses the broker {outside}, which keeps its own logins and would refuse a token. Add the "
            "login there, and give its user the settings broker, broker_user and broker_password_file. "
            "`idlecast name` still gives names and tags. To use tokens, start the collector without `broker`"
        )
    fleet = fleet_of(settings, None)
    tokens = enrolment.enroll_many(settings.data_dir, role, fleet, wss=wss, name=name, tags=tags, count=count)
    if count is not None:
        for user, token in tokens.items():
            click.echo(f"{user}\t{token.text()}")
        click.echo(
            f"Keep them secret, and give each to one `{_USES[role]}`. `idlecast revoke NAME` ends one.", err=True
        )
        return
    [(user, token)] = tokens.items()
    click.echo(token.text())
    click.echo(f"Keep it secret, and give it to `{_USES[role]}`. `idlecast revoke {user}` ends it.", err=True)
    if token.http_token:
        click.echo(f"For the dashboard and the HTTP API alone: {token.http_token}", err=True)


def _list_logins(folder: Path) -> None:
    logins = {user: login for user, login in read_logins(folder).users.items() if user != COLLECTOR}
    rosters = {fleet: read_roster(roster_path(folder, fleet)) for fleet in {login.fleet for login in logins.values()}}
    for user, login in logins.items():
        entry = rosters[login.fleet].entry(user)
        line = f"{user:<26}{login.role:<13}{login.fleet}"
        if entry.name or entry.tags or entry.held:
            line = f"{line:<52} {entry.name or '-':<20} {','.join(entry.tags) or '-'}{'  held' * entry.held}"
        click.echo(line)


@click.command()
@click.argument("name")
@fleet_option
@data_dir_option
@config_option
def revoke(name: str, fleet: str | None, data_dir: Path | None, config: Path | None) -> None:
    """End a login at once; NAME is the login or a host's name. A host's history stays until `idlecast forget`."""
    settings = collector_settings(config, data_dir=data_dir, fleet=fleet)
    folder = settings.data_dir
    continue_as_owner(folder)
    enrolled = read_logins(folder).users
    user = name if name in enrolled else read_roster(roster_path(folder, settings.fleet)).resolve(name)
    if outside := enrolment.outside_broker(folder, settings.broker):
        ended = ""
        if user in enrolled:  # the HTTP API still takes its token, and the embedded broker may be used again
            enrolment.revoke(folder, user)
            ended = " Only its token from `idlecast enroll` has ended, for HTTP and for the embedded broker."
        raise Failure(
            f"{name} can still connect: the collector uses the broker {outside}, which keeps its own logins.{ended} "
            f"Remove the login {user} at that broker. Until then, `idlecast hold {name}` keeps a host off offer"
        )
    login = enrolment.revoke(folder, user)
    if login.role == "host" and (access := running_access(folder)):
        with suppress(Failure):  # its forecast then expires by itself
            clear_retained(access, login.fleet, user, forget=False)
    click.echo(f"Revoked {name}.")
