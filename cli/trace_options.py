"""The options of every command that reads traces."""

from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

import click

from idlecast.collector.traces.options import COLUMN_ROLES, FORMATS, ReadOptions
from idlecast.models.history import STATE_NAMES
from idlecast.models.idle_rule import IdleRule


def _columns(ctx: click.Context, param: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    columns = {}
    for pair in pairs:
        role, _, column = (part.strip() for part in pair.partition("="))
        if role.lower() not in COLUMN_ROLES or not column:
            raise click.BadParameter(f"write {pair!r} like time=Stamp or time=2; roles are {', '.join(COLUMN_ROLES)}")
        columns[role.lower()] = column
    return columns


def _states(ctx: click.Context, param: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    states = {}
    for pair in pairs:
        word, equals, state = (part.strip() for part in pair.rpartition("="))
        if not equals or state.lower() not in STATE_NAMES:
            raise click.BadParameter(f"write {pair!r} like in-use=busy; states are {', '.join(STATE_NAMES)}")
        states[word] = state.lower()
    return states


def _number(ctx: click.Context, param: click.Parameter, value: float | None) -> float | None:
    if value != value:
        raise click.BadParameter("nan is not a number")
    return value


def _choice(*choices: str) -> click.Choice[str]:
    return click.Choice(choices, case_sensitive=False)


_OPTIONS: dict[str, tuple[str, dict[str, Any]]] = {
    "format": ("--format", {"type": _choice(*FORMATS), "help": "The file's format, if it is not detected."}),
    "timezone": ("--timezone", {"metavar": "ZONE", "help": "The hosts' local clock, like Europe/Paris or +05:30."}),
    "encoding": ("--encoding", {"metavar": "NAME", "help": "The file's code page, like cp1251."}),
    "columns": (
        "--column",
        {
            "metavar": "ROLE=COLUMN",
            "multiple": True,
            "callback": _columns,
            "help": f"A column's name or number for a role: {', '.join(COLUMN_ROLES)}.",
        },
    ),
    "states": (
        "--state",
        {
            "metavar": "WORD=STATE",
            "multiple": True,
            "callback": _states,
            "help": f"What a word of the file means: {', '.join(STATE_NAMES)}.",
        },
    ),
    "date_order": ("--date-order", {"type": _choice("dmy", "mdy", "ymd"), "help": "How to read a date like 01/02/24."}),
    "load_scale": ("--load-scale", {"type": _choice("percent", "fraction"), "help": "Whether full load is 100 or 1."}),
    "cores": (
        "--cores",
        {
            "type": click.FloatRange(0, 1e9, min_open=True),
            "metavar": "N",
            "callback": _number,
            "help": "The processors that a job log or a load average is a share of.",
        },
    ),
    "busy_above": (
        "--busy-above",
        {
            "type": click.FloatRange(0, 100),
            "metavar": "PERCENT",
            "callback": _number,
            "help": f"The load above which a host is busy.  [default: {IdleRule.busy_above_percent:g}]",
        },
    ),
}


def print_note(note: str) -> None:
    click.echo(f"note: {note}", err=True)


def trace_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Adds the reading options, and passes them to the command as `read_options`."""

    @wraps(command)
    def with_options(*args: Any, **kwargs: Any) -> Any:
        given = {name: kwargs.pop(f"trace_{name}") for name in _OPTIONS}
        busy_above = given.pop("busy_above")
        rule = IdleRule() if busy_above is None else IdleRule.above(busy_above)
        return command(*args, read_options=ReadOptions(**given, idle_rule=rule, notify=print_note), **kwargs)

    for name, (flag, settings) in reversed(_OPTIONS.items()):
        with_options = click.option(flag, f"trace_{name}", **settings)(with_options)
    return with_options


def traces_argument(metavar: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    return click.argument("paths", metavar=metavar, nargs=-1, required=True, type=click.Path(path_type=Path))


as_states_option = click.option("--as-states", is_flag=True, help="Turn load into states by the agent's idle rule.")
