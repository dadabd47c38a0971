"""`idlecast slurm`."""

from collections.abc import Callable
from contextlib import closing

import click

from idlecast.cli.fleet_source import broker_options
from idlecast.cli.options import Chance, Duration
from idlecast.cli.service_loop import ServiceLoop
from idlecast.client import Fleet
from idlecast.client.slurm.bridge import Bridge
from idlecast.client.slurm.commands import Slurm
from idlecast.client.slurm.settings import BridgeSettings
from idlecast.fleet.assignment import QUEUE_MIN_CHANCE
from idlecast.fleet.scheduling.policy import DEFAULT_MIN_CHANCE


@click.command()
@click.option(
    "--partition",
    "partitions",
    metavar="NAME",
    multiple=True,
    help="Manage only this partition's nodes and jobs; may be repeated.  [default: all]",
)
@click.option(
    "--suspend",
    type=Duration(),
    help="When the owner returns, suspend a job for up to this long, such as 2h, before requeueing it.",
)
@click.option("--by-limit", is_flag=True, help="Judge each job by its --time alone, and leave their order to Slurm.")
@click.option(
    "--min-chance",
    type=Chance(open_ends=True),
    help="The least chance that a node outlasts a job.  "
    f"[default: {DEFAULT_MIN_CHANCE}, falling as the job waits; with --by-limit {QUEUE_MIN_CHANCE}]",
)
@click.option("--dry-run", is_flag=True, help="Print the commands that it would run now, and exit.")
@broker_options
def slurm(
    open_fleet: Callable[[], Fleet],
    partitions: tuple[str, ...],
    suspend: float | None,
    by_limit: bool,
    min_chance: float | None,
    dry_run: bool,
) -> None:
    """Start Slurm's jobs on the PCs that will probably outlast them, and clear a PC when its owner returns.

    It manages the nodes whose names are those of enrolled hosts, and must run as one of Slurm's administrators.
    """
    settings = BridgeSettings(
        min_chance=min_chance or (QUEUE_MIN_CHANCE if by_limit else DEFAULT_MIN_CHANCE),
        partitions=frozenset(name for names in partitions for name in names.split(",")),
        suspend_s=suspend or 0,
        by_limit=by_limit,
    )
    loop = ServiceLoop()
    with closing(open_fleet()) as fleet:
        bridge = Bridge(fleet, settings, Slurm())
        if dry_run:
            fleet.connect()
            click.echo("\n".join(bridge.rehearse()) or "nothing to change")
            return
        try:
            fleet.connect()
            bridge.start()
            loop.serve(bridge.step, every_s=0)
        finally:
            bridge.stop()
