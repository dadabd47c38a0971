"""`idlecast status` and `idlecast check`."""

import time
from pathlib import Path

import click
import msgspec

from idlecast.agent.report import StatusReport, read_report
from idlecast.cli.folder_owner import as_owner
from idlecast.cli.options import (
    Duration,
    config_option,
    data_dir_option,
    json_option,
    min_chance_option,
    required_chance,
)
from idlecast.cli.settings import agent_settings, warn
from idlecast.cli.status_figures import chance_of, classad, extrapolation_note
from idlecast.cli.status_views import plain_words
from idlecast.runtime.durations import format_duration
from idlecast.runtime.errors import Failure


def _report(config: Path | None, data_dir: Path | None, now_s: float) -> StatusReport:
    folder = agent_settings(config, on_mistake=warn, data_dir=data_dir).data_dir
    with as_owner(folder):
        return read_report(folder, now_s)


@click.command()
@click.option("-v", "--verbose", is_flag=True, help="Add the idle rule, every forecast and the connection.")
@click.option("--format", "form", type=click.Choice(["text", "json", "classad"]), default="text", show_default=True)
@json_option
@data_dir_option
@config_option
def status(verbose: bool, form: str, as_json: bool, data_dir: Path | None, config: Path | None) -> None:
    """Show whether this host is idle and why, how long it will stay free, what it shares, and any problem."""
    now_s = time.time()
    try:
        report = _report(config, data_dir, now_s)
    except (Failure, OSError):
        if form == "classad":  # with no output, the startd would go on advertising the last figures
            click.echo(classad(None, now_s))
        raise
    if as_json or form == "json":
        click.echo(msgspec.json.encode(report))
    elif form == "classad":
        for problem in report.problems:
            warn(problem)
        click.echo(classad(report, now_s))
    else:
        click.echo(plain_words(report, now_s, verbose=verbose))


@click.command()
@click.option("--duration", type=Duration(), help="The job's length, such as 2h.")
@min_chance_option
@data_dir_option
@config_option
def check(duration: float | None, min_chance: float | None, data_dir: Path | None, config: Path | None) -> None:
    """Exit with 0 if this host is idle now and, with a duration, likely enough to stay so; else with 1."""
    min_chance = required_chance(duration, min_chance)
    now_s = time.time()
    report = _report(config, data_dir, now_s)
    for problem in report.problems:
        warn(problem)
    chance = chance_of(report, now_s, duration or 0)
    if chance is None:
        click.echo(f"no: this host is not on offer; {report.reason}")
        raise SystemExit(1)
    if duration is None:
        click.echo(f"yes: this host is idle; {report.reason}")
        return
    is_enough = chance >= min_chance
    length = format_duration(duration) + extrapolation_note(report, now_s, duration)
    click.echo(f"{'yes' if is_enough else 'no'}: {chance:.1%} chance of staying idle for {length}")
    raise SystemExit(not is_enough)
