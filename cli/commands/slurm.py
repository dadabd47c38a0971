"""`idlecast slurm`."""

from collections.abc import Callable
from contextlib import closing

import click

from idlecast.cli.fleet_source import broker_options
from idlecast.cli.options import Chance
from idlecast.cli.service_loop import ServiceLoop
from idlecast.client import Fleet
from idlecast.client.slurm_bridge import Bridge
from idlecast.fleet.assignment import QUEUE_MIN_CHANCE


@click.command()
@click.option(
    "--min-chance",
    type=Chance(open_ends=True),
    default=QUEUE_MIN_CHANCE,
    show_default=True,
    help="The least chance that a node outlasts a job's --time.",
)
@click.option("--dry-run", is_flag=True, help="Print the commands that it would run now, and exit.")
@broker_options
def slurm(open_fleet: Callable[[], Fleet], min_chance: float, dry_run: bool) -> None:
    """Let Slurm start on each node only the jobs that it will probably outlast, and clear it when its owner returns.

    It manages the nodes whose names are those of enrolled hosts, and must run as one of Slurm's administrators.
    """
    loop = ServiceLoop()
    with closing(open_fleet()) as fleet:
        bridge = Bridge(fleet, min_chance)
        if dry_run:
            fleet.connect()
            click.echo("\n".join(bridge.rehearse()) or "nothing to change")
            return
        try:
            fleet.connect()
            bridge.step()
            loop.serve(bridge.step)
        finally:
            bridge.drain_all("the bridge is not running")
