"""`idlecast status` and `idlecast check`."""

import time
from pathlib import Path

import click
import msgspec

from idlecast.agent.report import read_report
from idlecast.cli.options import Chance, Duration, config_option, data_dir_option, json_option
from idlecast.cli.settings import agent_settings
from idlecast.cli.status_views import chance_of, classad, plain_words
from idlecast.runtime.durations import format_duration
from idlecast.runtime.errors import Failure


@click.command()
@click.option("--format", "form", type=click.Choice(["text", "json", "classad"]), default="text", show_default=True)
@json_option
@data_dir_option
@config_option
def status(form: str, as_json: bool, data_dir: Path | None, config: Path | None) -> None:
    """Show this host's state, the reason for it, its forecast and its connection."""
    now_s = time.time()
    try:
        report = read_report(agent_settings(config, data_dir=data_dir).data_dir, now_s)
    except (Failure, OSError):
        if form == "classad":  # with no output, the startd would go on advertising the last figures
            click.echo(classad(None, now_s))
        raise
    if as_json or form == "json":
        click.echo(msgspec.json.encode(report))
    elif form == "classad":
        for problem in report.problems:
            click.echo(f"warning: {problem}", err=True)
        click.echo(classad(report, now_s))
    else:
        click.echo(plain_words(report, now_s))


@click.command()
@click.option("--duration", type=Duration(), required=True, help="The job's length, such as 2h.")
@click.option("--min-chance", type=Chance(), default=0.9, show_default=True)
@data_dir_option
@config_option
def check(duration: float, min_chance: float, data_dir: Path | None, config: Path | None) -> None:
    """Exit with 0 if this host is idle and likely enough to stay so for the duration, and with 1 if not."""
    now_s = time.time()
    report = read_report(agent_settings(config, data_dir=data_dir).data_dir, now_s)
    for problem in report.problems:
        click.echo(f"warning: {problem}", err=True)
    chance = chance_of(report, now_s, duration)
    if chance is None:
        click.echo(f"no: this host is not on offer; {report.reason}")
    else:
        verdict = "yes" if chance >= min_chance else "no"
        click.echo(f"{verdict}: {chance:.1%} chance of staying idle for {format_duration(duration)}")
    raise SystemExit(chance is None or chance < min_chance)
