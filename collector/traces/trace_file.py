"""The file that a format's reader is given, and through which it reports errors and warnings."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import islice
from pathlib import Path

from idlecast.collector.traces.options import ReadOptions
from idlecast.collector.traces.text import TextFile
from idlecast.collector.traces.times import TimeConventions
from idlecast.runtime.errors import InputError

HEAD_LINES = 300
_EXTENSIONS = {"gz", "bz2", "xz", "csv", "tsv", "tab", "txt", "log", "dat", "json", "swf", "gwf", "time_stats_log"}
_MAX_EXTENSIONS = 2  # as in .csv.gz


class WarningCounts:
    """Counts what was skipped or corrected, so that each warning is reported once, with its first location."""

    def __init__(self) -> None:
        self._counts: dict[str, tuple[int, str]] = {}

    def add(self, warning: str, location: str, count: int = 1) -> None:
        if count:
            earlier_count, first_location = self._counts.get(warning, (0, location))
            self._counts[warning] = (earlier_count + count, first_location)

    def report(self, notify: Callable[[str], None]) -> None:
        for warning, (count, location) in self._counts.items():
            where = f"first at {location}" if count > 1 else location
            notify(f"{warning}: {count:,} ({where})")
        self._counts.clear()


class TraceFile(TextFile):
    """A reader has four ways to tell the user something. Line 0 stands for the whole file.

    - `raise file.error(...)`: the file cannot be read.
    - `file.reject_host(...)`: one host cannot be read. Replay goes on with the others.
    - `file.warn(...)`: rows were skipped or corrected. They are counted, and reported in one line.
    - `file.note(...)`: something was assumed about the whole file.
    """

    def __init__(
        self,
        path: Path,
        options: ReadOptions,
        warnings: WarningCounts,
        bad_hosts: dict[str, InputError] | None = None,
        node_tables: Sequence[Path] = (),
    ) -> None:
        """`bad_hosts` collects each host's first malformed row. Without it, such a row raises at once."""
        super().__init__(path, options)
        self.node_tables = node_tables
        self._warnings = warnings
        self._bad_hosts = bad_hosts

    @cached_property
    def head(self) -> list[str]:
        """The first lines."""
        return list(islice(self.lines(), HEAD_LINES))

    @cached_property
    def first_character(self) -> str:
        """The first that is not white space; empty for a blank file. Unlike `head`, it allows lines of any length."""
        return next((block.lstrip()[0] for block in self.blocks() if block.strip()), "")

    @cached_property
    def default_host(self) -> str:
        """The file's name without its extensions, for a format that names no host."""
        name = "host" if self.is_stdin else self.path.name
        if name.startswith("time_stats_log"):  # every BOINC client's has this name
            return self.path.absolute().parent.name or "host"
        for _ in range(_MAX_EXTENSIONS):
            stem, _dot, extension = name.rpartition(".")
            if stem and extension.lower() in _EXTENSIONS:
                name = stem
        return name.encode(errors="replace").decode()

    @property
    def time_conventions(self) -> TimeConventions:
        return TimeConventions(self.options.date_order, zone_given=self.options.timezone is not None)

    def warn(self, warning: str, line: int, count: int = 1) -> None:
        self._warnings.add(warning, self.location(line), count)

    def reject_host(self, host: str, line: int, message: str) -> None:
        if self._bad_hosts is None:
            raise self.error(message, line)
        if host not in self._bad_hosts:
            self._bad_hosts[host] = self.error(message, line)
