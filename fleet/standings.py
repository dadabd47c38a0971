"""Each host's standing, in columns. It is kept apart from the host's own messages, which cannot remove it."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from idlecast.models.history import HOUR, Bools, Floats
from idlecast.protocol.standing import AUDITED_HORIZONS_S, HorizonRecord, Standing

NO_STANDING = 0
"""The row of every host of which the collector has said nothing."""
BREAKS_PROMISES_BELOW = 0.7
"""A factor under this, for jobs of any length, marks a host as one that breaks its promises."""

_FEWEST_PROVEN_HOSTS = 3
"""From three on, whatever one host does, the median stays within the range of the others."""
_HORIZONS = len(AUDITED_HORIZONS_S)
_ONE_HOUR = AUDITED_HORIZONS_S.index(HOUR)
_SHARES = ("promised", "achieved", "brier", "factor", "proof")
THOUSANDTHS = 1000
"""Shares are kept as whole thousandths, so that sums over hosts are exact in whatever order they were made."""
_STANDING = np.dtype(
    [
        ("judged", np.int64, _HORIZONS),
        *((share, np.int16, _HORIZONS) for share in _SHARES),
        ("breaks_promises", np.bool_),
        ("is_proven", np.bool_),
    ],
    align=True,
)
_BLANK = np.zeros((), _STANDING)
_BLANK["factor"] = THOUSANDTHS
_NOT_JUDGED = HorizonRecord(horizon_s=0, judged=0, promised=0, achieved=0, brier=0, factor=1, proof=0)


@dataclass(frozen=True)
class FleetHorizon:
    """The mean chance promised for `horizon_s` and the share achieved, over `hosts` that each count once."""

    horizon_s: int
    hosts: int
    judged: int
    promised: float
    achieved: float


class Standings:
    def __init__(self) -> None:
        self.rows: dict[str, int] = {}
        self.columns = np.full(1, _BLANK)
        self.factors = np.full((_HORIZONS, 1), THOUSANDTHS, np.int16)
        """For each horizon and row, the least factor up to that horizon. Ranking reads these two for every host."""
        self.proofs = np.zeros((_HORIZONS, 1), np.int16)
        self.tag_set_numbers = np.zeros(1, np.int32)
        self.names: list[str | None] = [None]
        self.held: set[str] = set()
        self._tag_sets: list[tuple[str, ...]] = [()]
        self._numbers_by_tag_set: dict[tuple[str, ...], int] = {(): 0}
        self._set_numbers_by_tag: dict[str, set[int]] = {}
        self._unused_rows: list[int] = []
        self._proven_histogram = np.zeros((_HORIZONS, THOUSANDTHS + 1), np.int64)
        """For each horizon and chance, the number of proven hosts that both promise and achieve just that."""

    def put(self, standing: Standing) -> int:
        """Returns the host's row."""
        row = self.rows.get(standing.host) or self._add(standing.host)
        self._count_if_proven(row, -1)
        by_horizon = {record.horizon_s: record for record in standing.record}  # a later version may audit more
        records = [by_horizon.get(horizon_s, _NOT_JUDGED) for horizon_s in AUDITED_HORIZONS_S]
        breaks_promises = any(record.factor < BREAKS_PROMISES_BELOW for record in records)
        self.columns[row] = (  # in the order of _STANDING's fields
            [record.judged for record in records],
            *([round(getattr(record, share) * THOUSANDTHS) for record in records] for share in _SHARES),
            breaks_promises,
            records[_ONE_HOUR].proof == 1 and not breaks_promises,
        )
        self.factors[:, row] = np.minimum.accumulate(self.columns["factor"][row])
        self.proofs[:, row] = self.columns["proof"][row]
        self.tag_set_numbers[row] = self._tag_set_number(standing.tags)
        self.names[row] = standing.full_name or standing.name
        if standing.held:
            self.held.add(standing.host)
        else:
            self.held.discard(standing.host)
        self._count_if_proven(row, 1)
        return row

    def drop(self, host: str) -> None:
        if host in self.rows:
            self._unused_rows.append(self.put(Standing(host=host)))
            del self.rows[host]

    def get(self, host: str) -> Standing | None:
        row = self.rows.get(host)
        if row is None:
            return None
        held = host in self.held
        return Standing(host=host, name=self.names[row], tags=self.tags(row), held=held, record=self.record(row))

    def tags(self, row: int) -> tuple[str, ...]:
        return self._tag_sets[int(self.tag_set_numbers[row])]

    def judged_promises(self, row: int) -> int:
        return int(self.columns["judged"][row].sum())

    def breaks_promises(self, row: int) -> bool:
        return bool(self.columns["breaks_promises"][row])

    def record(self, row: int) -> tuple[HorizonRecord, ...]:
        if row == NO_STANDING:
            return ()
        entry = self.columns[row]
        shares = ((entry[share] / THOUSANDTHS).tolist() for share in _SHARES)
        by_horizon = zip(AUDITED_HORIZONS_S, entry["judged"].tolist(), *shares, strict=True)
        return tuple(record for values in by_horizon if (record := HorizonRecord(*values)).judged)

    def have_tags(self, tags: Collection[str]) -> Bools:
        """For each row, whether it has every one of them."""
        matches: Bools = self.tag_sets_with(tags)[self.tag_set_numbers]
        return matches

    def tag_sets_with(self, tags: Collection[str]) -> Bools:
        """For each number in `tag_set_numbers`, whether that set has every one of them."""
        matches = np.full(len(self._tag_sets), not tags)
        if tags:
            matches[list(set.intersection(*(self._set_numbers_by_tag.get(tag, set()) for tag in tags)))] = True
        return matches

    def promise_breakers(self) -> list[str]:
        breaks = self.columns["breaks_promises"].tolist()
        return [host for host, row in self.rows.items() if breaks[row]]

    def usual_proven_chances(self) -> Floats:
        """For each horizon, the median chance that proven hosts both promise and achieve; 1 while they are too few."""
        at_or_below = self._proven_histogram.cumsum(axis=1)
        hosts = at_or_below[:, -1]
        medians = (at_or_below > hosts[:, None] // 2).argmax(axis=1) / THOUSANDTHS
        return np.where(hosts >= _FEWEST_PROVEN_HOSTS, medians, 1.0)

    def fleet_record(self) -> tuple[FleetHorizon, ...]:
        horizons = []
        for horizon, horizon_s in enumerate(AUDITED_HORIZONS_S):
            judged = self.columns["judged"][:, horizon]
            if hosts := int(np.count_nonzero(judged)):
                promised = int(self.columns["promised"][:, horizon].sum(dtype=np.int64)) / hosts / THOUSANDTHS
                achieved = int(self.columns["achieved"][:, horizon].sum(dtype=np.int64)) / hosts / THOUSANDTHS
                horizons.append(
                    FleetHorizon(horizon_s, hosts, int(judged.sum()), round(promised, 3), round(achieved, 3))
                )
        return tuple(horizons)

    def _count_if_proven(self, row: int, sign: int) -> None:
        entry = self.columns[row]
        if entry["is_proven"]:
            chances = np.minimum(entry["promised"], entry["achieved"])
            self._proven_histogram[np.arange(_HORIZONS), chances] += sign * (entry["judged"] > 0)

    def _tag_set_number(self, tags: tuple[str, ...]) -> int:
        """Hosts share few sets of tags, so a filter tests each set once."""
        if tags not in self._numbers_by_tag_set:
            self._numbers_by_tag_set[tags] = len(self._tag_sets)
            for tag in tags:
                self._set_numbers_by_tag.setdefault(tag, set()).add(len(self._tag_sets))
            self._tag_sets.append(tags)
        return self._numbers_by_tag_set[tags]

    def _add(self, host: str) -> int:
        if self._unused_rows:
            row = self._unused_rows.pop()
        else:
            row = len(self.names)
            self.names.append(None)
            if row == len(self.columns):
                more = max(64, row // 2)
                self.columns = np.concatenate([self.columns, np.full(more, _BLANK)])
                self.factors = np.pad(self.factors, ((0, 0), (0, more)))
                self.proofs = np.pad(self.proofs, ((0, 0), (0, more)))
                self.tag_set_numbers = np.pad(self.tag_set_numbers, (0, more))
        self.rows[host] = row
        return row
