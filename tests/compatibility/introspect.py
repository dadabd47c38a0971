"""Prints the facts about commands, settings and the Python interface of the idlecast on the import path."""

import dataclasses
import inspect
import json
import sys
import tempfile
from importlib import import_module
from pathlib import Path

import click
from click.testing import CliRunner

from idlecast.cli.main import cli


def command_facts(name, command):
    yield f"{name}: exists"
    context = click.Context(command, **command.context_settings)
    arguments = [param for param in command.params if isinstance(param, click.Argument)]
    for param in command.get_params(context):
        if param in arguments:
            labels = [f"argument {arguments.index(param) + 1}"]
        else:
            labels = [*param.opts, *param.secondary_opts]
        for label in labels:
            yield f"{name}: {label} " + ("is a switch" if getattr(param, "is_flag", False) else "takes a value")
            if param.multiple or param.nargs == -1:
                yield f"{name}: {label} repeats"
            if param.required:
                yield f"{name}: requires {label}"
            for choice in getattr(param.type, "choices", ()):
                yield f"{name}: {label} accepts {choice}"


def setting_facts(folder):
    """`export` reads the settings of both roles. Only if it accepts them does it miss the data, with status 1."""
    for line in Path(__file__).with_name("every-setting.toml").read_text().splitlines():
        if line and not line.startswith("#"):
            (folder / "settings.toml").write_text(line.replace("# with ", "\n"))
            arguments = ["export", "--config", str(folder / "settings.toml"), "--data-dir", str(folder)]
            error = CliRunner().invoke(cli, arguments).exception
            if getattr(error, "exit_status", None) == 1:
                yield f"settings: {line}"


def signature_facts(name, function):
    yield f"{name}: is callable"
    for position, param in enumerate(inspect.signature(function).parameters.values()):
        if param.kind in (param.POSITIONAL_ONLY, param.POSITIONAL_OR_KEYWORD):
            yield f"{name}: argument {position} is {param.name}"
        if param.kind in (param.KEYWORD_ONLY, param.POSITIONAL_OR_KEYWORD):
            yield f"{name}: takes {param.name} by keyword"
        if param.default is not param.empty:
            yield f"{name}: {param.name} defaults to {param.default!r}"
        elif param.kind not in (param.VAR_POSITIONAL, param.VAR_KEYWORD):
            yield f"{name}: requires {param.name}"


def class_facts(name, kind):
    if issubclass(kind, Exception):
        yield f"{name}: is an exception"
    else:
        yield from signature_facts(name, kind)
    if dataclasses.is_dataclass(kind):
        for position, field in enumerate(dataclasses.fields(kind)):
            yield f"{name}: field {position} is {field.name}"
    for member_name, member in inspect.getmembers(kind):
        is_public = not member_name.startswith("_") or member_name in ("__enter__", "__exit__")
        if is_public and inspect.isfunction(member):
            yield from signature_facts(f"{name}.{member_name}", member)
        elif is_public and not hasattr(Exception, member_name):
            yield f"{name}: has {member_name}"


def export_facts(package):
    module = import_module(f"idlecast.{package}")
    for name in getattr(module, "__all__", ()):
        exported = getattr(module, name)
        if inspect.isclass(exported):
            yield from class_facts(f"{package}.{name}", exported)
        elif callable(exported):
            yield from signature_facts(f"{package}.{name}", exported)
        else:
            yield f"{package}.{name}: is {exported!r}"


def all_facts():
    yield from command_facts("idlecast", cli)
    context = click.Context(cli)
    for name in cli.list_commands(context):
        yield from command_facts(f"idlecast {name}", cli.get_command(context, name))
    with tempfile.TemporaryDirectory() as folder:
        yield from setting_facts(Path(folder))
    for package in ("client", "models", "collector.traces"):
        yield from export_facts(package)


json.dump(list(all_facts()), sys.stdout)
