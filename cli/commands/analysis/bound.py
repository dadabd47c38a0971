"""`idlecast bound`."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import click
import msgspec

from idlecast.cli.duration_list import is_duration_list, read_durations
from idlecast.cli.options import Chance, json_option
from idlecast.cli.trace_options import trace_options
from idlecast.collector.traces.options import ReadOptions
from idlecast.collector.traces.reading import Traces
from idlecast.collector.traces.text import TextFile
from idlecast.models.brevik.bounds import METHODS, lifetime_bound
from idlecast.models.forecast import Bound
from idlecast.models.history import BUSY, IDLE, MINUTE
from idlecast.runtime.durations import format_duration

_SPELL_STATES = {"idle": (IDLE,), "uptime": (IDLE, BUSY)}


@contextmanager
def _rereadable(path: Path) -> Iterator[Path]:
    """A pipe is copied, since its content is read once to tell what it is."""
    if str(path) != "-" and not path.is_fifo():
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "input")
        with click.open_file(path, "rb") as pipe, copy.open("wb") as target:
            shutil.copyfileobj(pipe, target)
        yield copy


def _lifetimes(path: Path, hosts: tuple[str, ...], spells: str, options: ReadOptions) -> tuple[list[float], list[bool]]:
    with closing(TextFile(path, options)) as file:
        if not (options.format or options.columns) and is_duration_list(file):
            if hosts:
                raise file.error("a list of durations has no hosts; leave out --host")
            return read_durations(file)
    lengths_s = []
    censored = []
    with Traces(options, hosts) as traces:
        if (count := len(traces.scan([path]).hosts)) > 1:
            options.notify(f"the spells of {count} hosts are pooled; choose with --host")
        for trace in traces.traces("state"):
            found = trace.history.spells(*_SPELL_STATES[spells])
            observed = found.lengths_s > 0  # a trace's last row only ends it
            lengths_s += found.lengths_s[observed].tolist()
            censored += found.censored[observed].tolist()
    return lengths_s, censored


def _in_words(result: Bound, censored: int) -> Iterator[str]:
    if result.bound_s is not None:
        spelled = f" ({format_duration(result.bound_s)})" if result.bound_s >= MINUTE else ""
        yield (
            f"With {100 * result.confidence:g}% confidence, {100 * (1 - result.quantile):g}% of spells "
            f"last at least {result.bound_s:.{1 if result.bound_s >= 10 else 3}f} s{spelled}."
        )
    yield f"Method: {result.method}. Samples: {result.samples}, of which {censored} censored."
    if result.note:
        yield f"Note: {result.note}."


@click.command(context_settings={"show_default": True})
@click.argument("path", metavar="FILE", type=click.Path(path_type=Path))
@click.option("--quantile", type=Chance(open_ends=True), default=0.05, help="The share of spells that may be shorter.")
@click.option("--confidence", type=Chance(open_ends=True), default=0.95, help="How sure the bound must be.")
@click.option("--method", type=click.Choice(METHODS, case_sensitive=False), default="binomial")
@click.option("--spells", type=click.Choice(list(_SPELL_STATES)), default="idle", help="Which spells of a trace.")
@click.option("--host", "hosts", metavar="ID", multiple=True, help="Only this host of a trace.")
@json_option
@trace_options
def bound(
    path: Path,
    quantile: float,
    confidence: float,
    method: str,
    spells: str,
    hosts: tuple[str, ...],
    as_json: bool,
    read_options: ReadOptions,
) -> None:
    """Bound a quantile of lifetimes from below.

    FILE is a trace, or has one duration a line: seconds, or with units like 1h30m. A + after one marks a spell that
    lasted at least that long. Use - for standard input.
    """
    with _rereadable(path) as source:
        lengths_s, censored = _lifetimes(source, hosts, spells, read_options)
    result = lifetime_bound(lengths_s, censored, quantile, confidence, method)
    click.echo(msgspec.json.encode(result) if as_json else "\n".join(_in_words(result, sum(censored))))
