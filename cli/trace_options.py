"""The options of every command that reads traces."""

import math
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

import click

from idlecast.cli.trace_rule import host_cpus_option, policy_option, trace_rule
from idlecast.collector.traces.formats import all_formats
from idlecast.collector.traces.options import COLUMN_ROLES, ReadOptions
from idlecast.models.history import STATE_NAMES
from idlecast.models.idle_rule import IdleRule

_MAX_CORES = 1e9


def _parse_columns(ctx: click.Context, param: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    columns = {}
    for pair in pairs:
        role, _, column = (part.strip() for part in pair.partition("="))
        if role.lower() not in COLUMN_ROLES or not column:
            raise click.BadParameter(f"write {pair!r} like time=Stamp or time=2; roles are {', '.join(COLUMN_ROLES)}")
        columns[role.lower()] = column
    return columns


def _parse_states(ctx: click.Context, param: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    states = {}
    for pair in pairs:
        word, equals, state = (part.strip() for part in pair.rpartition("="))
        if not equals or state.lower() not in STATE_NAMES:
            raise click.BadParameter(f"write {pair!r} like in-use=busy; states are {', '.join(STATE_NAMES)}")
        states[word] = state.lower()
    return states


def _refuse_nan(ctx: click.Context, param: click.Parameter, value: float | None) -> float | None:
    """click's FloatRange lets it through."""
    if value is not None and math.isnan(value):
        raise click.BadParameter("nan is not a number")
    return value


def _choice(*choices: str) -> click.Choice[str]:
    return click.Choice(choices, case_sensitive=False)


# Their parameters are prefixed with `trace_`, so that none clashes with a command's own.
_OPTIONS = (
    click.option(
        "--format",
        "trace_format",
        type=_choice(*sorted(all_formats())),
        help="The file's format, if it is not detected.",
    ),
    click.option(
        "--timezone",
        "trace_timezone",
        metavar="ZONE",
        help="The hosts' local clock, like Europe/Paris or +05:30.",
    ),
    click.option(
        "--encoding",
        "trace_encoding",
        metavar="NAME",
        help="The file's code page, like cp1251.",
    ),
    click.option(
        "--column",
        "trace_columns",
        metavar="ROLE=COLUMN",
        multiple=True,
        callback=_parse_columns,
        help=f"A column's name or number for a role: {', '.join(COLUMN_ROLES)}.",
    ),
    click.option(
        "--state",
        "trace_states",
        metavar="WORD=STATE",
        multiple=True,
        callback=_parse_states,
        help=f"What a word of the file means: {', '.join(STATE_NAMES)}.",
    ),
    click.option(
        "--date-order",
        "trace_date_order",
        type=_choice("dmy", "mdy", "ymd"),
        help="How to read a date like 01/02/24.",
    ),
    click.option(
        "--load-scale",
        "trace_load_scale",
        type=_choice("percent", "fraction"),
        help="Whether full load is 100 or 1.",
    ),
    click.option(
        "--load-means",
        "trace_load_means",
        type=_choice("busy", "idle"),
        help="Whether the figures are the share of time that the CPU is busy or idle.",
    ),
    click.option(
        "--series",
        "trace_series",
        metavar="TEXT",
        help="In a file of several series, read only those whose name contains this.",
    ),
    click.option(
        "--cores",
        "trace_cores",
        type=click.FloatRange(0, _MAX_CORES, min_open=True),
        metavar="N",
        callback=_refuse_nan,
        help="A host's processors: those that a load is a share of, or that a workload's jobs may take.",
    ),
    click.option(
        "--busy-above",
        "trace_busy_above",
        type=click.FloatRange(0, 100),
        metavar="PERCENT",
        callback=_refuse_nan,
        help=f"The load above which a host is busy.  [default: {IdleRule.busy_above_percent:g}]",
    ),
    policy_option,
    host_cpus_option,
)


def print_note(note: str) -> None:
    click.echo(f"note: {note}", err=True)


def trace_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Adds the reading options, and passes them to the command as `read_options`."""

    @wraps(command)
    def with_options(*args: Any, **kwargs: Any) -> Any:
        cpu_count = kwargs.pop("trace_host_cpus") or kwargs["trace_cores"]
        rule = trace_rule(kwargs.pop("trace_policy"), kwargs.pop("trace_busy_above"), cpu_count, print_note)
        read_options = ReadOptions(
            format=kwargs.pop("trace_format"),
            timezone=kwargs.pop("trace_timezone"),
            encoding=kwargs.pop("trace_encoding"),
            columns=kwargs.pop("trace_columns"),
            states=kwargs.pop("trace_states"),
            date_order=kwargs.pop("trace_date_order"),
            load_scale=kwargs.pop("trace_load_scale"),
            load_means=kwargs.pop("trace_load_means"),
            series=kwargs.pop("trace_series"),
            cores=kwargs.pop("trace_cores"),
            idle_rule=rule,
            notify=print_note,
        )
        return command(*args, read_options=read_options, **kwargs)

    for option in reversed(_OPTIONS):
        with_options = option(with_options)
    return with_options


def traces_argument(metavar: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    return click.argument("paths", metavar=metavar, nargs=-1, required=True, type=click.Path(path_type=Path))


as_states_option = click.option("--as-states", is_flag=True, help="Turn load into states by the agent's idle rule.")
