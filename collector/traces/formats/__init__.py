"""The trace formats. There is no list: a format is any `TraceFormat` at the top level of a module in this folder.

`contract.py` says what to write, and `journalctl.py` is a short example.
"""

import pkgutil
from functools import cache
from importlib import import_module

from idlecast.collector.traces.formats.contract import TraceFormat
from idlecast.collector.traces.trace_file import TraceFile


@cache
def all_formats() -> dict[str, TraceFormat]:
    """By name, in the order in which they are tried on a file."""
    found: set[TraceFormat] = set()
    for module in pkgutil.iter_modules(__path__, f"{__name__}."):
        values = vars(import_module(module.name)).values()
        found.update(value for value in values if isinstance(value, TraceFormat))

    formats: dict[str, TraceFormat] = {}
    for new in sorted(found, key=lambda trace_format: (trace_format.detection_order, trace_format.name)):
        for other in formats.values():
            if new.name == other.name or new.detection_order == other.detection_order:
                raise ValueError(f"the formats {other.name} and {new.name} need different names and detection orders")
        formats[new.name] = new
    return formats


def choose_format(file: TraceFile) -> TraceFormat:
    """The one that the user named, or else the first that detects the file."""
    if file.options.format:
        return all_formats()[file.options.format]
    if not file.first_character:
        raise file.error("the file is empty; give one that holds a trace")
    candidates = list(all_formats().values())
    if file.options.columns:
        candidates = [candidate for candidate in candidates if candidate.accepts_column_option]
    return next(candidate for candidate in candidates if candidate.detect(file))  # csv, the last, takes anything
