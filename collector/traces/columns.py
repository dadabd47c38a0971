"""Which of a table's columns holds what: as the user says, else by name, else by content."""

import re
from dataclasses import dataclass, field

import numpy as np

from idlecast.collector.traces.loads import numbers, owner_load_weights
from idlecast.collector.traces.rows import TraceFile
from idlecast.collector.traces.state_words import StateWords, flag_words
from idlecast.collector.traces.table import Table
from idlecast.collector.traces.text import quoted
from idlecast.collector.traces.times import look_like_times
from idlecast.runtime.errors import InputError

# For each role, patterns for a name in lower case without punctuation, the surest first.
_NAMES = {
    "host": (
        "host",
        "(host|machine|node|computer|server|instance|pc|vm|device|workstation)(name|id)?",
        "name|id|system",
    ),
    "end": ("(event)?(end|stop|finish|to|until|logout|logoff)(ed)?(time(stamp)?|date(time)?|at|utc|s|ms)?",),
    "time": (
        "time",
        "(event)?(start|begin|from|since|login|logon)(ed)?(time(stamp)?|date(time)?|at|utc|s|ms)?",
        "(local|utc|unix|event)?(time(stamp)?|datetime|datestamp|ts|t|epoch|when)(utc|local|s|ms)?|pdh[ct]sv.*",
    ),
    "duration": ("(duration|length)(s|secs?|seconds)?",),
    "state": ("state", "(host|machine|power)?(state|status)|availability", "event(type)?"),
    "load": (
        "cpupercent",
        ".*processor(information)?totalpercentprocessortime",
        "(?!.*(mem|disk|net|gpu|idle)).*(cpu|load|util).*(percent|pct).*|percent(cpu|load|util).*",
        "cpu(load|usage|util.*)?|load|util(i[sz]ation)?|usage|(cpu|load)(fraction|ratio|share)|load(avg|average)?1?m?",
    ),
}
_WEAK_LOAD_NAMES = ("(?!.*(cores|count|mhz|capacity)).*cpu.*", "value|average|avg|mean|percent")
_NOT_HOSTS = re.compile(r".*(note|comment|remark|reason|unit|user|metric|description|message|zone|type).*")
_CLOCK_ONLY = re.compile(r"\s*\d\d?:\d\d[\d:.,]*\s*([AaPp][Mm])?\s*(Z|[+-][\d:]+)?\s*")


@dataclass
class Layout:
    """Load is `load_constant` plus the weighted columns. `load_unit` is None where the file does not say."""

    roles: dict[str, int] = field(default_factory=dict)
    load_weights: dict[int, float] = field(default_factory=dict)
    load_constant: float = 0
    load_unit: str | None = None


def plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold().replace("%", "percent"))


class _Finder:
    def __init__(self, file: TraceFile, table: Table) -> None:
        self.file, self.table = file, table
        self.names = [plain(name) for name in table.header] or [""] * table.width
        self.cells = [[row[column] for row in table.sample] for column in range(table.width)]
        self.roles: dict[str, int] = {}
        self.settled = set(file.options.columns)

    def label(self, column: int) -> str:
        return self.table.header[column] if self.names[column] else str(column + 1)

    def ask(self, cause: str, role: str) -> InputError:
        labels = ", ".join(quoted(self.label(column)) for column in range(min(self.table.width, 12)))
        how = "NAME" if self.table.header else "NUMBER"
        return self.file.error(f"{cause}; name it with --column {role}={how} (the columns are {labels})")

    def free(self) -> list[int]:
        return [c for c in range(self.table.width) if c not in self.roles.values() and "".join(self.cells[c]).strip()]

    def lacks(self, *roles: str) -> bool:
        return not any(role in self.roles for role in roles) and not self.settled.issuperset(roles)

    def is_numeric(self, column: int) -> bool:
        values = numbers(self.cells[column])
        return bool(np.isfinite(values).sum() > np.isinf(values).sum())

    def take_given(self) -> None:
        for role, wanted in self.file.options.columns.items():
            if wanted in self.table.header:
                self.roles[role] = self.table.header.index(wanted)
            elif plain(wanted) and plain(wanted) in self.names:
                self.roles[role] = self.names.index(plain(wanted))
            elif wanted.isdecimal() and len(wanted) < 9 and 1 <= int(wanted) <= self.table.width:
                self.roles[role] = int(wanted) - 1
            elif wanted.lower() != "none":
                raise self.ask(f"there is no column {quoted(wanted)} for the {role}", role)

    def take_named(self, role: str, patterns: tuple[str, ...]) -> None:
        for pattern in patterns if self.lacks(role) else ():
            found = [c for c, name in enumerate(self.names) if re.fullmatch(pattern, name)]
            found = [c for c in found if c not in self.roles.values()]
            if role == "host" and pattern == patterns[-1]:
                found = [c for c in found if not self.is_numeric(c) or self.repeats(c)]
            if role == "load" and len(found) > 1:
                raise self.ask(f"{len(found)} columns could be the load", role)
            if found:
                self.roles[role] = found[0]
                return

    def repeats(self, column: int) -> bool:
        """Unlike a row number, and unlike a measurement."""
        cells = self.cells[column]
        return len(set(cells)) < len(cells) and all(cell.strip().isdecimal() for cell in cells)

    def take_times(self) -> None:
        dated = [column for column in self.free() if look_like_times(self.cells[column]).mean() > 0.5]
        clocks = [c for c, cells in enumerate(self.cells) if cells and _CLOCK_ONLY.fullmatch(cells[len(cells) // 2])]
        if self.lacks("time") and dated:
            self.roles["time"] = dated.pop(0)
        time = self.roles.get("time")
        if time is None:
            raise self.ask("no column holds times", "time")
        if self.lacks("date") and time in clocks and dated:
            self.roles["date"] = dated.pop(0)
        elif self.lacks("date") and time + 1 in clocks and time + 1 in self.free() and ":" not in self.cells[time][0]:
            self.roles |= {"date": time, "time": time + 1}
        if self.lacks("end", "duration", "load") and not self.table.header and dated:
            self.roles["end"] = dated[0]

    def take_states(self) -> None:
        words = StateWords(self.file)
        for column in self.free() if self.lacks("state") and "load" not in self.roles else ():
            cells = self.cells[column]
            flags = flag_words(self.names[column])
            if np.mean([words.knows(cell) or cell.strip().lower() in flags for cell in cells]) > 0.9 - 0.5 * (
                not flags
            ):
                self.roles["state"] = column
                return

    def take_load(self, layout: Layout) -> None:
        if self.lacks("load"):
            self.take_named("load", _NAMES["load"][:2])
        breakdown = owner_load_weights(self.table.header)
        if breakdown and self.lacks("load") and all(map(self.is_numeric, breakdown[1])):
            layout.load_constant, layout.load_weights = breakdown
            layout.load_unit = "percent"
            return
        self.take_named("load", _NAMES["load"] + _WEAK_LOAD_NAMES)
        numeric = [column for column in self.free() if self.is_numeric(column)]
        if self.lacks("load") and len(numeric) == 1:
            self.roles["load"] = numeric[0]
        if "load" not in self.roles:
            raise self.ask("no column is clearly a state or a load", "state=... or --column load")
        column = self.roles["load"]
        layout.load_weights, name = {column: 1}, self.names[column]
        if re.search("percent|pct", name) or any("%" in cell for cell in self.cells[column]):
            layout.load_unit = "percent"
        elif re.search("fraction|ratio|share", name):
            layout.load_unit = "fraction"
        elif re.fullmatch(r"load(avg|average|(avg|average)?(1|5|15)m?)", name):
            layout.load_unit = "processors"

    def take_host(self, layout: Layout) -> None:
        others = [c for c in self.free() if c not in layout.load_weights and not _NOT_HOSTS.fullmatch(self.names[c])]
        others = [c for c in others if not self.is_numeric(c) or (not self.table.header and self.repeats(c))]
        others = [c for c in others if all(map(str.strip, self.cells[c])) and not look_like_times(self.cells[c]).all()]
        if self.lacks("host") and len(others) > 1:
            raise self.ask("no column is clearly the host (say host=none if there is only one host)", "host")
        if self.lacks("host") and others:
            self.roles["host"] = others[0]


def find_layout(file: TraceFile, table: Table) -> Layout:
    finder = _Finder(file, table)
    layout = Layout(finder.roles)
    finder.take_given()
    for role in ("host", "end", "time", "duration", *(() if "load" in finder.roles else ("state",))):
        finder.take_named(role, _NAMES[role])
    if "time" not in finder.roles and "end" in finder.roles and "end" not in finder.settled:
        finder.roles["time"] = finder.roles.pop("end")
    finder.take_times()
    finder.take_states()
    if "state" not in finder.roles and finder.lacks("load"):
        finder.take_named("load", _NAMES["load"][:2])
        if finder.roles.keys() & {"end", "duration"}:
            finder.take_named("load", _NAMES["load"])
    if "load" in finder.roles or not finder.roles.keys() & {"state", "end", "duration"}:
        for role in ("state", "end", "duration"):
            finder.roles.pop(role, None)
        finder.take_load(layout)
    finder.take_host(layout)
    used = {role: finder.label(column) for role, column in finder.roles.items()}
    if layout.load_weights and "load" not in used:
        terms = [finder.label(column) for column in layout.load_weights]
        used["load"] = " - ".join(["100", *terms]) if layout.load_constant else " + ".join(terms)
    guessed = {role: label for role, label in used.items() if plain(label) not in (role, "cpupercent")}
    if guessed.keys() - finder.settled:
        file.note(f"took the columns as {', '.join(map('='.join, used.items()))}; change that with --column")
    return layout
