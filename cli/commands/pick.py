"""`idlecast pick`."""

import os
import sys
from pathlib import Path
from typing import Any

import click
import msgspec
from rich.console import Console
from rich.table import Table
from rich.text import Text

from idlecast.cli.access import broker_access, fleet_of, join_option, read_token
from idlecast.cli.options import Chance, Duration, config_option, data_dir_option, json_option
from idlecast.cli.settings import collector_settings
from idlecast.client import Fleet, Pick, Placement
from idlecast.client.remote_collector import RemoteCollector
from idlecast.collector.web.address_file import advertised_url
from idlecast.collector.web.http_token import TOKEN_FILE, http_token
from idlecast.fleet.placement import DEFAULT_CHECKPOINT_COST_S, DEFAULT_COUNT, MAX_COUNT, Job
from idlecast.fleet.replicas import DEFAULT_CORRELATION
from idlecast.fleet.sizes import format_size, parse_size
from idlecast.fleet.wording import percent, replicas_sentence, stale_sentence
from idlecast.protocol.access import Token
from idlecast.runtime.durations import format_duration
from idlecast.runtime.errors import Failure, InputError


@click.command()
@click.option("--duration", "duration_s", type=Duration(), required=True, help="The job's length, such as 90m or 4h.")
@click.option("--count", type=click.IntRange(1, MAX_COUNT), help=f"The most hosts to name.  [default: {DEFAULT_COUNT}]")
@click.option("--min-chance", type=Chance(), default=0.0, help="Leave out hosts with a lower chance.")
@click.option("--min-cores", type=click.FloatRange(0), default=0.0, help="Leave out hosts with fewer cores.")
@click.option("--min-memory", metavar="SIZE", default="0", help="Only hosts with this much free memory, such as 8G.")
@click.option("--tag", "tags", metavar="TAG", multiple=True, help="Only hosts with this tag; may be repeated.")
@click.option("--label", help="Only hosts with this label, in any case; * stands for any text.")
@click.option(
    "--replicas-for", type=Chance(open_ends=True), help="Name enough hosts that one survives with this chance."
)
@click.option(
    "--correlation",
    type=Chance(),
    default=DEFAULT_CORRELATION,
    show_default=True,
    help="For --replicas-for: 0 if hosts fail independently, 1 if always together.",
)
@click.option(
    "--checkpoint-cost",
    "checkpoint_cost_s",
    type=Duration(),
    default=f"{DEFAULT_CHECKPOINT_COST_S:.0f}s",
    show_default=True,
    help="The time that one checkpoint takes.",
)
@click.option("--collector", metavar="URL", help="Ask this collector, with the token of --join or IDLECAST_HTTP_TOKEN.")
@click.option("--broker", metavar="URL", help="Read the forecasts from this broker, with no collector.")
@join_option
@click.option("--fleet", help="The fleet to read from the broker.")
@data_dir_option
@config_option
@json_option
def pick(
    collector: str | None,
    broker: str | None,
    join: str | None,
    fleet: str | None,
    data_dir: Path | None,
    config: Path | None,
    as_json: bool,
    min_memory: str,
    **wanted: Any,
) -> None:
    """Rank hosts by their chance of staying idle for a job.

    With none of --collector, --broker and --join, it asks the collector that runs on this machine.
    """
    job = Job(**wanted, min_memory_bytes=parse_size(min_memory))
    if broker and collector:
        raise InputError("give --collector or --broker, not both")
    token = read_token(join)
    settings = collector_settings(config, data_dir=data_dir, broker=broker, fleet=fleet)
    if not collector and (token or broker):
        source = Token(
            broker_access(settings, token), fleet or fleet_of(settings, token), token.host if token else None
        )
        with Fleet(source, keepalive_s=settings.keepalive_s) as live:
            placement = live.pick(
                wanted.pop("duration_s"),
                checkpoint_cost=wanted.pop("checkpoint_cost_s"),
                min_memory=min_memory,
                **wanted,
            )
    elif fleet:
        raise InputError("a collector serves one fleet; give --fleet only with --broker or --join")
    elif collector:
        secret = token.http_token if token else os.environ.get("IDLECAST_HTTP_TOKEN", "").strip()
        placement = RemoteCollector(collector, secret).pick(job)
    else:
        placement = _local_collector(settings.data_dir).pick(job)
    if placement.stale_reason:
        click.echo(f"idlecast: {stale_sentence(placement.stale_reason, placement.stale_s)}", err=True)
    elif not placement.complete:
        click.echo("idlecast: the view of the fleet is incomplete; there may be better hosts", err=True)
    if as_json:
        click.echo(msgspec.json.encode(placement))
    else:
        _show(placement)


def _local_collector(data_dir: Path) -> RemoteCollector:
    url = advertised_url(data_dir)
    if url is None:
        raise Failure(f"no collector is running in {data_dir}; start `idlecast up`, or give --collector or --broker")
    return RemoteCollector(url, http_token(data_dir) if (data_dir / TOKEN_FILE).exists() else None)


def _cells(host: Pick) -> dict[str, str]:
    """By heading. A column that is empty for every host is left out."""
    label = "".join(sign if sign.isprintable() else "?" for sign in host.label or "")
    flags = {"learning": host.learning, "synthetic": host.synthetic, "breaks promises": host.breaks_promises}
    notes = [f"({note})" for note, applies in flags.items() if applies]
    claimed = percent(host.chance if host.claimed_chance is None else host.claimed_chance)
    return {
        "Host": host.host,
        "Name": host.name or "",
        "Label": " ".join([label, *notes]).strip(),
        "Tags": ",".join(host.tags),
        "Chance": percent(host.chance),
        "Claimed": "" if claimed == percent(host.chance) else claimed,
        "Cores": f"{host.cores:g}",
        "Free memory": format_size(host.hardware.free_memory_bytes) if host.hardware else "",
        "Safe for": "-" if host.safe_s is None else format_duration(host.safe_s),
        "Checkpoint": format_duration(host.checkpoint_s),
    }


def _show(placement: Placement) -> None:
    length = format_duration(placement.duration_s)
    if not placement.hosts:
        click.echo(f"No host is on offer for {length}: none is idle now and passes the filters.")
        return
    rows = [_cells(host) for host in placement.hosts]
    headings = [heading for heading in rows[0] if heading == "Label" or any(row[heading] for row in rows)]
    table = Table(box=None, pad_edge=False)
    for heading in headings:
        if heading in ("Name", "Label", "Tags"):
            table.add_column(heading, overflow="fold")
        else:
            table.add_column(heading, justify="left" if heading == "Host" else "right", no_wrap=True)
    for row in rows:
        table.add_row(*(Text(row[heading]) for heading in headings))
    Console(highlight=False, width=None if sys.stdout.isatty() else 300).print(table)
    summary = f"{len(placement.hosts)} of {placement.eligible} on offer, by their chance of staying idle for {length}."
    click.echo(f"\n{replicas_sentence(placement.replicas) if placement.replicas else summary}")
