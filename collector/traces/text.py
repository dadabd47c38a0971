"""The one place where a file's bytes become lines."""

import gzip
from collections.abc import Iterator
from pathlib import Path

from idlecast.collector.traces.options import ReadOptions


def read_lines(path: Path, options: ReadOptions = ReadOptions()) -> Iterator[str]:
    """Every line without its end, blank ones too, so that `enumerate(..., 1)` gives line numbers."""
    with path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    with (gzip.open if packed else open)(path, "rt", encoding=options.encoding or "utf-8-sig") as text:
        for line in text:
            yield line.rstrip("\n")
