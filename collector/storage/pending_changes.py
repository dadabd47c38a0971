"""What has been accepted but not yet committed."""

from dataclasses import dataclass, field

from idlecast.collector.storage.store import AuditRow, HostRow
from idlecast.models.promises import Promise
from idlecast.protocol.messages import HistoryBatch


@dataclass
class PendingChanges:
    """Erasures are written first. Later news of a host replaces earlier news."""

    erased: set[str] = field(default_factory=set)
    audits: dict[str, AuditRow] = field(default_factory=dict)
    backfilled: set[str] = field(default_factory=set)
    hidden: set[str] = field(default_factory=set)
    hosts: dict[str, HostRow] = field(default_factory=dict)
    promises: dict[tuple[str, int], Promise] = field(default_factory=dict)
    batches: list[tuple[HistoryBatch, bool]] = field(default_factory=list)
    """Each with whether its host is a clone."""

    def __bool__(self) -> bool:
        return bool(self.erased or self.audits or self.hidden or self.hosts or self.promises or self.batches)

    def put_host(self, host: str, row: HostRow) -> None:
        if row.forecast is None and (earlier := self.hosts.get(host)):
            row = row._replace(forecast=earlier.forecast)
        self.hosts[host] = row

    def hide(self, host: str) -> None:
        self.hosts.pop(host, None)
        self.hidden.add(host)

    def erase(self, host: str) -> None:
        self.hosts.pop(host, None)
        self.audits.pop(host, None)
        self.promises = {key: promise for key, promise in self.promises.items() if key[0] != host}
        self.batches = [entry for entry in self.batches if entry[0].host != host]
        self.erased.add(host)

    def retried_before(self, later: "PendingChanges") -> "PendingChanges":
        """After a failed commit. History and promises would pile up, so they go: agents resend what is not acked."""
        merged = PendingChanges(self.erased, self.audits, self.backfilled | later.backfilled, self.hidden, self.hosts)
        for host in later.erased:
            merged.erase(host)
        for host in later.hidden:
            merged.hide(host)
        for host, row in later.hosts.items():
            merged.put_host(host, row)
        merged.audits.update(later.audits)
        merged.promises = later.promises
        merged.batches = later.batches
        return merged
