"""What a trace format provides."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from idlecast.collector.traces.rows import RowBatch
from idlecast.collector.traces.trace_file import TraceFile

_DETECTED_LINE_CHARS = 400


@dataclass(frozen=True, kw_only=True)
class TraceFormat:
    """A reader only parses. Decompression and decoding come before it; zones, order and duplicates after it."""

    name: str
    """The value of `--format`, in lower case."""

    detection_order: int
    """Formats are tried from the lowest up, and no two may have the same. Choose a free one in the right range:

    - below 100: JSON with a signature of its own. `prometheus`, at 100, takes any other JSON object.
    - 101 to 899: text with a line that no other format has.
    - 900 to 999: a guess from the look of the rows. `csv`, at 1000, takes whatever is left.
    """

    detect: Callable[[TraceFile], bool]
    """Whether the file is of this format. It sees other formats' files too, so it must be quick and must not raise.

    Look at `file.head`, as `has_line` does. For JSON, which may be one huge line, look at `next(file.blocks())`.
    """

    read: Callable[[TraceFile], Iterable[RowBatch]]
    """The rows, in batches. Pass TraceEvents to `batch_events`, or use a `TableReader` for a table.

    TraceFile says how to report what is wrong with the file.
    """

    accepts_column_option: bool = False
    """Whether `read` heeds `--column`. When the user gives that option, only such formats are tried."""


def has_line(pattern: str) -> Callable[[TraceFile], bool]:
    """A `detect` for files in which one of the first lines starts with this pattern, in any letter case."""
    signature = re.compile(pattern, re.IGNORECASE)

    def detect(file: TraceFile) -> bool:
        return any(signature.match(text[:_DETECTED_LINE_CHARS]) for text in file.head)

    return detect
