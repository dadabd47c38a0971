"""Puts one host's rows in order: local times to UTC, repeats out, intervals to changes of state."""

from collections.abc import Sequence
from datetime import tzinfo

import numpy as np

from idlecast.collector.traces.host import MAX_SPAN_S, SPAN_LIMIT, HostRows, Series
from idlecast.collector.traces.rows import CHANGE, END, SAMPLE, START, Omissions
from idlecast.collector.traces.spill import Records
from idlecast.collector.traces.text import quoted
from idlecast.collector.traces.times import INSTANT, LAST_MS, LOCAL
from idlecast.collector.traces.zones import offsets_of_local, zone_clock
from idlecast.models.history import DAY, Bools, Clock, Ints
from idlecast.runtime.errors import InputError


class Assembler:
    def __init__(self, file_names: Sequence[str], zone: tzinfo | None, omissions: Omissions) -> None:
        self._file_names, self._zone, self._omissions = file_names, zone, omissions

    def _place(self, row: Records) -> str:
        name = self._file_names[int(row["file"])]
        return f"{name}, line {row['line']}" if row["line"] else name

    def _omit(self, what: str, rows: Records) -> None:
        if len(rows):
            self._omissions.add(what, self._place(rows[0]), len(rows))

    def assemble(self, host: str, records: Records) -> HostRows:
        first, last = records[records["ms"].argmin()], records[records["ms"].argmax()]
        if last["ms"] - first["ms"] > MAX_SPAN_S * 1000:
            cause = f"this and {self._place(last)} put over {SPAN_LIMIT} between the rows of {quoted(host)}"
            raise InputError(f"{self._place(first)}: {cause}; mend the wrong time")
        rows = _oldest_first(records)
        clock = self._to_utc_by_zone(rows, self._zone) if self._zone else self._to_utc_by_offsets(rows)
        changes = self._in_order(rows.compress(rows["kind"] == CHANGE))
        if (rows["kind"] == START).any():
            both = np.concatenate([changes, self._changes_of_intervals(rows.compress(rows["kind"] >= START))])
            changes = both.take(np.argsort(both["ms"], kind="stable"))
        samples = self._in_order(rows.compress(rows["kind"] == SAMPLE))
        return HostRows(host, clock, *(Series(part["ms"] // 1000, part["value"].copy()) for part in (changes, samples)))

    def _to_utc_by_offsets(self, rows: Records) -> Clock:
        """The latest offset seen is the local clock."""
        stated, local = rows["offset_s"] < LOCAL, rows["offset_s"] == LOCAL
        if not stated.any():
            self._omit("hosts with no time zone, taken as UTC (--timezone gives their local clock)", rows[:1])
            return Clock.fixed()
        known = rows.compress(stated)
        order = np.argsort(known["ms"], kind="stable")
        clock = Clock.from_rows(known["ms"][order] // 1000, known["offset_s"][order])
        self._omit("times without an offset, given their host's latest", rows[local])
        rows["ms"][local] -= clock.offset_at(rows["ms"][local] // 1000 - clock.offsets_s[0]) * 1000
        return clock

    def _to_utc_by_zone(self, rows: Records, zone: tzinfo) -> Clock:
        clock = zone_clock(zone, rows["ms"] // 1000)
        at = np.flatnonzero(rows["offset_s"] == LOCAL)
        offsets_s, later_s, skipped = offsets_of_local(clock, rows["ms"][at] // 1000)
        self._omit("times that daylight saving skipped, read by the clock before it", rows[at[skipped]])
        twice = np.flatnonzero(offsets_s != later_s)
        nights = (rows["ms"][at[twice]] // 1000 - offsets_s[twice]) // (30 * DAY)
        for night in np.unique(nights):
            hour = twice[nights == night]
            second = hour[self._second_time_round(rows[at[hour]])]
            offsets_s[second] = later_s[second]
        rows["ms"][at] -= offsets_s * 1000
        rows["offset_s"][at] = INSTANT
        return clock

    def _second_time_round(self, hour: Records) -> Bools:
        """Of the rows in the hour that is lived twice, those after the clock fell back, as the file's order shows."""
        falls = np.flatnonzero(np.diff(hour["ms"]) < 0)
        if len(falls) == 1:
            return np.arange(len(hour)) > int(falls[0])
        self._omit("times in the hour that daylight saving repeats, whose order does not show which was meant", hour)
        # Two different samples with one local time are one from each pass.
        first_values: dict[int, float] = {}
        differs = [first_values.setdefault(ms, value) != value for ms, value in hour[["ms", "value"]].tolist()]
        second: Bools = np.array(differs) & (hour["kind"] == SAMPLE)
        return second

    def _in_order(self, rows: Records) -> Records:
        if (np.diff(rows["ms"]) > 0).all():
            return rows
        rows = self._without_repeats(rows, (rows["value"], rows["ms"]))
        rows = rows[np.argsort(rows["ms"], kind="stable")]
        clashes = rows[1:][np.diff(rows["ms"]) == 0]
        self._omit("states at the same time as another, of which the last counts", clashes[clashes["kind"] == CHANGE])
        self._omit("loads at the same time as another, all kept", clashes[clashes["kind"] == SAMPLE])
        return rows

    def _without_repeats(self, rows: Records, keys: tuple[Records, ...]) -> Records:
        """Keeps the last of equal rows, so that the state that ends a second stays the same."""
        order = np.lexsort(keys)
        repeats = np.sort(order[:-1][np.all([np.diff(key[order]) == 0 for key in keys], axis=0)])
        self._omit("repeated rows merged", rows[repeats, 0] if rows.ndim > 1 else rows[repeats])
        return np.delete(rows, repeats, axis=0)

    def _changes_of_intervals(self, rows: Records) -> Records:
        """Where intervals overlap, the one that began later holds while it lasts."""
        pairs = rows.reshape(-1, 2)
        if (backward := pairs[:, 1]["ms"] < pairs[:, 0]["ms"]).any():
            raise InputError(f"{self._place(pairs[backward][0, 0])}: the interval ends before it starts; mend it")
        pairs = self._without_repeats(pairs, (pairs[:, 0]["value"], pairs[:, 1]["ms"], pairs[:, 0]["ms"]))
        pairs = pairs[np.lexsort((pairs[:, 1]["ms"], pairs[:, 0]["ms"]))]
        starts, ends = pairs[:, 0], pairs[:, 1]
        overlapping = starts["ms"][1:] < np.maximum.accumulate(ends["ms"])[:-1]
        self._omit("intervals that overlap an earlier one, and hold while they last", starts[1:][overlapping])
        if overlapping.any():
            return _nested_changes(starts, ends)
        followed = np.append(ends["ms"][:-1] == starts["ms"][1:], False)
        changes: Records = np.delete(pairs.ravel(), 2 * np.flatnonzero(followed) + 1)
        return changes


def _nested_changes(starts: Records, ends: Records) -> Records:
    changes: list[tuple[int, float]] = []
    running: list[tuple[int, float]] = []
    gap = float(ends["value"][0])
    intervals = zip(starts["ms"].tolist(), ends["ms"].tolist(), starts["value"].tolist(), strict=True)
    for start_ms, end_ms, state in (*intervals, (LAST_MS + DAY * 1000, 0, gap)):
        while running and running[-1][0] <= start_ms:
            at_ms, _ = running.pop()
            while running and running[-1][0] <= at_ms:
                running.pop()
            if at_ms < start_ms:
                changes.append((at_ms, running[-1][1] if running else gap))
        changes.append((start_ms, state))
        running.append((end_ms, state))
    result = np.zeros(len(changes) - 1, starts.dtype)
    result["ms"], result["value"] = zip(*changes[:-1], strict=True)
    return result


def _oldest_first(records: Records) -> Records:
    """A copy, in which a file that runs from the newest row to the oldest is turned round."""
    parts = np.split(records, np.flatnonzero(records["file"][1:] != records["file"][:-1]) + 1)
    return np.concatenate([part[_forward_order(part)] if _runs_backward(part) else part for part in parts])


def _runs_backward(rows: Records) -> bool:
    steps = np.diff(rows["ms"][rows["kind"] != END])
    return bool((steps < 0).sum() > 2 * (steps > 0).sum() and rows["ms"][0] - rows["ms"][-1] > 0)


def _forward_order(rows: Records) -> Ints:
    """Reversed, but with each interval's start still before its end."""
    order: Ints = np.arange(len(rows)) + (rows["kind"] == START) - (rows["kind"] == END)
    return order[::-1]
