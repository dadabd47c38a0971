"""`idlecast convert`."""

import sys
from pathlib import Path

import click

from idlecast.cli.trace_options import as_states_option, trace_options, traces_argument
from idlecast.collector.traces.canonical import canonical_csv
from idlecast.collector.traces.options import ReadOptions
from idlecast.collector.traces.reading import Traces


@click.command()
@traces_argument("FILE...")
@as_states_option
@trace_options
def convert(paths: tuple[Path, ...], as_states: bool, read_options: ReadOptions) -> None:
    """Print a trace as canonical CSV. FILE may be compressed, or - for standard input."""
    with Traces(read_options) as traces:
        traces.scan(paths)
        kind = "state" if as_states else traces.kind
        sys.stdout.buffer.writelines(canonical_csv(traces.series(), kind, read_options.idle_rule))
        sys.stdout.buffer.flush()
