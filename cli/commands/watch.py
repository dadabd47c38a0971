"""`idlecast watch`."""

import time
from collections.abc import Callable, Iterable

import click
import msgspec

from idlecast.cli.fleet_source import FleetSource, source_options
from idlecast.cli.options import json_option
from idlecast.client import Event, Fleet
from idlecast.runtime.errors import Failure


def _in_words(event: Event) -> str:
    host = f"{event.name} ({event.host})" if event.name else event.host
    if event.kind == "host":
        condition = event.state if event.status == "online" else event.status
        return f"{host} is {condition}{'; no longer on offer' if event.was_on_offer else ''}"
    if event.kind == "removed":
        return f"{host} has left the fleet"
    if event.kind == "missed":
        return f"{event.missed or 'some'} events were missed, as this reader fell behind"
    return f"the view is cut off: {event.reason}" if event.kind == "stale" else "the view is live again"


def _print(events: Iterable[Event], as_json: bool) -> None:
    click.echo("idlecast: watching; Ctrl-C stops", err=True)
    for event in events:
        when = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(event.time))
        click.echo(msgspec.json.encode(event) if as_json else f"{when}  {_in_words(event)}")


@click.command()
@source_options
@json_option
def watch(open_source: Callable[[], FleetSource], as_json: bool) -> None:
    """Print each change of a host's state as it happens, one a line.

    With none of --collector, --broker and --join, it follows the collector that runs on this machine.
    """
    source = open_source()
    if isinstance(source, Fleet):
        with source:
            _print(source.watch(), as_json)
    else:
        with source.events() as events:
            _print(events, as_json)
        raise Failure(f"collector {source.url} ended the stream; it has stopped, or the token was revoked")
