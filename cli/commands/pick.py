"""`idlecast pick`."""

import sys
import time
from collections.abc import Callable
from typing import Any

import click
import msgspec
from rich.console import Console
from rich.table import Table
from rich.text import Text

from idlecast.cli.fleet_source import FleetSource, source_options
from idlecast.cli.options import Chance, Duration, json_option
from idlecast.client import Fleet, Pick, Placement
from idlecast.fleet.job import DEFAULT_CHECKPOINT_COST_S, DEFAULT_COUNT, MAX_COUNT, Job
from idlecast.fleet.replicas import DEFAULT_CORRELATION
from idlecast.fleet.sizes import format_size, parse_size
from idlecast.fleet.wording import chance_words, percent, replicas_sentence, stale_sentence
from idlecast.runtime.durations import format_duration


@click.command()
@click.option("--duration", "duration_s", type=Duration(), required=True, help="The job's length, such as 90m or 4h.")
@click.option("--deadline", "deadline_s", type=Duration(), help="The job may be suspended, but must end within this.")
@click.option("--start", metavar="WHEN", help="It runs unbroken from then: 22:00, 6h, a date and time, or best.")
@click.option("--count", type=click.IntRange(1, MAX_COUNT), help=f"The most hosts to name.  [default: {DEFAULT_COUNT}]")
@click.option("--min-chance", type=Chance(), default=0.0, help="Leave out hosts with a lower chance.")
@click.option("--min-cores", type=click.FloatRange(0), default=0.0, help="Leave out hosts with fewer cores.")
@click.option("--min-memory", metavar="SIZE", default="0", help="Only hosts with this much free memory, such as 8G.")
@click.option("--tag", "tags", metavar="TAG", multiple=True, help="Only hosts with this tag; may be repeated.")
@click.option("--exclude", metavar="HOST", multiple=True, help="Leave out this id or name; may be repeated.")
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
@source_options
@json_option
def pick(open_source: Callable[[], FleetSource], as_json: bool, min_memory: str, **wanted: Any) -> None:
    """Rank hosts by their chance of being idle for a job: from now, from a later start, or by a deadline.

    With none of --collector, --broker and --join, it asks the collector that runs on this machine.
    """
    job = Job(**wanted, min_memory_bytes=parse_size(min_memory))
    source = open_source()
    if isinstance(source, Fleet):
        with source:
            placement = source.pick(
                wanted.pop("duration_s"),
                checkpoint_cost=wanted.pop("checkpoint_cost_s"),
                deadline=wanted.pop("deadline_s"),
                min_memory=min_memory,
                **wanted,
            )
    else:
        placement = source.pick(job)
    if placement.stale_reason:
        click.echo(f"idlecast: {stale_sentence(placement.stale_reason, placement.stale_s)}", err=True)
    elif not placement.complete:
        click.echo("idlecast: the view of the fleet is incomplete; there may be better hosts", err=True)
    if as_json:
        click.echo(msgspec.json.encode(placement))
    else:
        _show(placement, job)


def _cells(host: Pick, duration_s: float, is_planned: bool) -> dict[str, str]:
    """By heading. A column that is empty for every host is left out."""
    label = "".join(sign if sign.isprintable() else "?" for sign in host.label or "")
    flags = {"learning": host.learning, "synthetic": host.synthetic, "breaks promises": host.breaks_promises}
    flags["old agent, so cautious"] = host.from_outlook
    flags["extrapolated, so low"] = host.extrapolated
    now = host.state if host.status == "online" else host.status
    notes = [f"({note})" for note, applies in flags.items() if applies]
    claimed = percent(host.chance if host.claimed_chance is None else host.claimed_chance)
    return {
        "Host": host.host,
        "Name": host.name or "",
        "Label": " ".join([label, *notes]).strip(),
        "Tags": ",".join(host.tags),
        "Now": now if is_planned else "",
        "Start": "" if host.start is None else time.strftime("%a %H:%M", time.localtime(host.start)),
        "Chance": percent(host.chance),
        "Claimed": "" if claimed == percent(host.chance) else claimed,
        "Cores": f"{host.cores:g}",
        "Free memory": format_size(host.hardware.free_memory_bytes) if host.hardware else "",
        "Safe for": "-" if host.safe_s is None else format_duration(host.safe_s),
        "Checkpoint": "none needed"
        if host.checkpoint_s >= duration_s
        else f"every {format_duration(host.checkpoint_s)}",
    }


def _show(placement: Placement, job: Job) -> None:
    length = format_duration(placement.duration_s)
    is_planned = job.deadline_s is not None or job.start is not None
    if not placement.hosts:
        why = "has any chance" if is_planned else "is idle now"
        click.echo(f"No host is on offer for {length}: none {why}, apart from any that are held or filtered out.")
        return
    rows = [_cells(host, placement.duration_s, is_planned) for host in placement.hosts]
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
    summary = f"{len(placement.hosts)} of {placement.eligible} on offer, by their chance of {chance_words(job)}."
    click.echo(f"\n{replicas_sentence(placement.replicas) if placement.replicas else summary}")
