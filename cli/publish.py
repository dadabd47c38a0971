"""`idlecast replay --publish`."""

import signal
from collections.abc import Iterable
from datetime import UTC, datetime

import click
from rich.console import Console
from rich.progress import Progress

from idlecast.cli.access import read_token, with_address, with_proxy
from idlecast.cli.settings import collector_settings
from idlecast.collector.replay.played_host import PlayedHost
from idlecast.collector.replay.publish import FleetPublisher, play
from idlecast.collector.traces.reading import HostTrace
from idlecast.protocol.access import Access
from idlecast.protocol.messages import MAX_REPLAY_SPEED
from idlecast.protocol.topics import REPLAY_PREFIX, check_id, is_replayed
from idlecast.runtime.durations import format_duration
from idlecast.runtime.errors import InputError

DEFAULT_FLEET = f"{REPLAY_PREFIX}default"


def publish_traces(
    hosts: Iterable[HostTrace], url: str, speed: float, fleet: str | None, join: str | None, skip_s: float = 0
) -> None:
    if speed > MAX_REPLAY_SPEED:
        raise InputError(f"--speed must be at most {MAX_REPLAY_SPEED:.0f}")
    token = read_token(join)
    access = with_address(token.access, url) if token else Access(url)
    if access.tls:
        access = with_proxy(access, collector_settings())
    fleet = check_id("fleet", fleet or (token.fleet if token else DEFAULT_FLEET))
    if not is_replayed(fleet):
        raise InputError(f"a replayed fleet never mixes with a live one; name it {REPLAY_PREFIX}{fleet}")
    with FleetPublisher(access, fleet) as publisher:
        played = [PlayedHost(trace.host, trace.history) for trace in hosts]
        start_s = min((host.history.born_s for host in played), default=0) + int(skip_s)
        end_s = max((host.history.end_s for host in played), default=0)
        if start_s >= end_s:
            raise InputError("there is nothing to play: the trace is empty, or --skip passes its end")
        duration = format_duration((end_s - start_s) / speed)
        click.echo(f"Playing {len(played)} hosts as fleet {fleet} on {access.url}; it takes {duration}.", err=True)
        signal.signal(signal.SIGTERM, lambda *_: publisher.stopping.set())
        console = Console(stderr=True)
        with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
            task = bar.add_task("Fitting", total=end_s - start_s)

            def progress(at_s: int) -> None:
                time = datetime.fromtimestamp(at_s, UTC)
                bar.update(task, completed=at_s - start_s, description=f"{time:%a %Y-%m-%d %H:%M} UTC")

            waited_s = play(publisher, played, start_s, speed, progress)
        if publisher.collected():
            collected = "a collector holds all their history"
        else:
            collected = "no collector has all their history"
        click.echo(f"Published {publisher.forecasts} forecasts; {collected}.")
        if waited_s >= 1:
            click.echo(f"The clock stood for {format_duration(waited_s)} in all, as this speed outran the models.")
