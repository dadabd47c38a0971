"""Keeps jobs off the PCs that are not free, and takes them off when owners return."""

import logging
import math
import re
import time
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from idlecast.client.live_fleet import LiveFleet
from idlecast.client.slurm.commands import Slurm
from idlecast.client.slurm.evictions import STARTED, Evictions, Mark, marks_by_job, plan_evictions
from idlecast.client.slurm.fences import Admission, fences_by_node, plan_fences
from idlecast.client.slurm.leases import Leases
from idlecast.client.slurm.matching import match_nodes
from idlecast.client.slurm.offers import HostChances, Offer, enrolled_hosts, read_offers
from idlecast.client.slurm.settings import BridgeSettings
from idlecast.fleet.belief import Verdict
from idlecast.models.history import MINUTE
from idlecast.runtime.errors import InputError

log = logging.getLogger(__name__)

READ_EVERY_S = 5
"""With no news from the fleet, Slurm is still read this often, for what time and administrators have done."""
_FENCES_A_ROUND = 250
"""So that an owner never waits for a whole cluster's fences."""
_LONGEST_RETRY_S = MINUTE
_MOST_NAMED = 20


class Protection(NamedTuple):
    """In the order in which they are sent, so what an owner waits for comes first."""

    scripts: list[tuple[str, ...]]
    to_cancel: list[str]


class _Retries:
    """A change that is still due after it was sent has been refused. It is sent again ever more seldom."""

    def __init__(self) -> None:
        self._due_at_and_pause_s: dict[str, tuple[float, float]] = {}

    def due(self, changes: Sequence[tuple[str, ...]]) -> list[tuple[str, ...]]:
        now = time.monotonic()
        earlier, self._due_at_and_pause_s = self._due_at_and_pause_s, {}
        due = []
        for change in changes:
            key = re.sub(r" starttime=\S+", "", change[-1])
            due_at, pause_s = earlier.get(key, (now, 0.5))
            if due_at <= now:
                due.append(change)
                due_at, pause_s = now + pause_s, min(2 * pause_s, _LONGEST_RETRY_S)
            self._due_at_and_pause_s[key] = (due_at, pause_s)
        return due


def _some_of(names: Collection[str]) -> str:
    shown = ", ".join(sorted(names)[:_MOST_NAMED])
    return f"{shown} and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else shown


class NodeGuard:
    """Making it raises `Failure` if Slurm cannot be read."""

    def __init__(self, fleet: LiveFleet, slurm: Slurm, settings: BridgeSettings) -> None:
        self.offers: dict[str, Offer] = {}
        """For the nodes that are this bridge's. It is replaced and never changed, so any thread may read it."""
        self._fleet = fleet
        self._slurm = slurm
        self._settings = settings
        self._state = slurm.cluster()
        self._read_at = -math.inf
        self._acted_on: tuple[dict[str, Offer], Mapping[str, float]] = ({}, {})
        self._script_retries = _Retries()
        self._cancel_retries = _Retries()
        self._told: dict[str, str] = {}
        known = {partition for node in self._state.nodes.values() for partition in node.partitions}
        if unknown := settings.partitions - known:
            raise InputError(f"Slurm has no nodes in a partition named {_some_of(unknown)}; it has {_some_of(known)}")

    def step(self, awaited: Mapping[str, float]) -> None:
        """Slurm is left alone unless something may have to change. `awaited` is the dispatcher's."""
        if (self._read_offers(), awaited) == self._acted_on and time.monotonic() - self._read_at < READ_EVERY_S:
            return
        self._read_at = time.monotonic()
        self._state = self._slurm.cluster()
        # The offers are read again: Slurm can take up to a minute to answer, and an owner may have returned since.
        offers = self._read_offers()
        self._acted_on = (offers, awaited)
        if self._renew_lease(offers):
            self._state = self._slurm.cluster()
        self.offers = self._own(offers)
        protection = self._plan(awaited)
        scripts = self._script_retries.due(protection.scripts)
        to_cancel = [job_id for (job_id,) in self._cancel_retries.due([(job_id,) for job_id in protection.to_cancel])]
        self._run([line for script in scripts for line in script])
        if to_cancel:
            log.info("cancel %s, which cannot be requeued", ",".join(to_cancel))
            self._slurm.change("scancel", *to_cancel)
        if scripts:  # much is done in two steps, of which the second waits to see the first
            self._read_at = -math.inf

    def rehearse(self, awaited: Mapping[str, float]) -> Protection:
        """What the next step would change, but for the lease."""
        self.offers = self._own(self._read_offers())
        return self._plan(awaited)

    def stand_down(self, cause: str) -> None:
        """Drains and closes the nodes that no other bridge wants. Jobs that have started stay as they are."""
        self._state = self._slurm.cluster()
        wanted_by_others = Leases(self._state.reservations, time.time()).wanted_by_others()
        nodes = [node for node in self._hosts_by_node() if node not in wanted_by_others]
        self.offers = dict.fromkeys(nodes, Offer(None, Verdict.IN_DOUBT, cause))
        wanted = dict.fromkeys(nodes, Admission(cause))
        drains, fences, _ = plan_fences(self._state, wanted, self._fleet.name, time.time())
        self._run([*drains, *fences])
        if fences:  # those that were replaced can go now, or they would begin
            self._state = self._slurm.cluster()
            self._run(plan_fences(self._state, wanted, self._fleet.name, time.time()).fences)
        self._renew_lease(())
        if suspended := self._own_marks():
            log.warning("jobs %s stay suspended until a bridge starts, or `scontrol resume`", _some_of(suspended))

    def _hosts_by_node(self) -> dict[str, str | None]:
        """A node that has a fence is still managed when it has lost its host."""
        hosts = enrolled_hosts(self._fleet.view)
        matches = match_nodes(self._state.nodes.values(), hosts)
        fenced = fences_by_node(self._state, self._fleet.name)
        nodes = [node.name for node in self._state.nodes.values() if self._settings.covers(node.partitions)]
        by_node = {node: hosts[matches[node][0]] if len(matches.get(node, ())) == 1 else None for node in nodes}
        managed = {node: host for node, host in by_node.items() if node in matches or node in fenced}
        self._tell_of("these enrolled hosts match no node", hosts.keys() - set().union(*matches.values()))
        self._tell_of("these nodes match no enrolled host, and take any job", by_node.keys() - managed.keys())
        self._tell_of("these nodes match no host or several, and are drained", [n for n in managed if not managed[n]])
        return managed

    def _read_offers(self) -> dict[str, Offer]:
        view = self._fleet.view
        hosts = self._hosts_by_node()
        with view.lock:
            return read_offers(view, hosts, self._fleet.verdicts(hosts))

    def _renew_lease(self, nodes: Collection[str]) -> bool:
        """Whether a new one was made."""
        renewals = Leases(self._state.reservations, time.time()).renewals(nodes)
        for arguments in renewals:
            self._slurm.change("scontrol", *arguments)
        return any(arguments[0] == "create" for arguments in renewals)

    def _own(self, offers: dict[str, Offer]) -> dict[str, Offer]:
        elders = Leases(self._state.reservations, time.time()).held_by_elders()
        own = {node: offer for node, offer in offers.items() if node not in elders and node in self._state.nodes}
        rivals = {elders[node] for node in offers if node in elders}
        self._tell_of("standing by, as another bridge manages nodes of this one; its reservation is", rivals)
        advice = "" if offers else "; give each host its node's name with `idlecast name`"
        self._tell("managing", f"managing {len(own)} of Slurm's {len(self._state.nodes)} nodes{advice}")
        return own

    def _plan(self, awaited: Mapping[str, float]) -> Protection:
        evictions = self._plan_evictions()
        longest_s = [0.0] * len(self.offers)
        if self._settings.by_limit:
            chances = HostChances(self._fleet.view, [offer.host for offer in self.offers.values()])
            longest_s = chances.longest_jobs_s(self._settings.min_chance)
        wanted = {}
        for (node, offer), open_s in zip(self.offers.items(), longest_s, strict=True):
            refusal = offer.refusal or ("a job is suspended here" if node in evictions.occupied else None)
            # The margin covers a fence's tolerance, and the time until it is next moved.
            way_s = 1.1 * awaited[node] + 3 * MINUTE if node in awaited else 0
            wanted[node] = Admission(refusal, max(open_s, way_s))
        drains, fences, undrains = plan_fences(self._state, wanted, self._fleet.name, time.time())
        later = [*fences[:_FENCES_A_ROUND], *undrains]
        scripts = [*((line,) for line in drains), *evictions.scripts, *((line,) for line in later)]
        return Protection(scripts, evictions.to_cancel)

    def _own_marks(self) -> dict[str, Mark]:
        marks = marks_by_job(self._state, self._fleet.name)
        return {job_id: mark for job_id, mark in marks.items() if mark.nodes <= self.offers.keys()}

    def _plan_evictions(self) -> Evictions:
        marks = self._own_marks()
        wanted_back = (node for node, offer in self.offers.items() if offer.verdict in (Verdict.TAKEN, Verdict.GONE))
        if not marks and all(self._state.nodes[node].is_empty for node in wanted_back):
            return Evictions()
        jobs = self._slurm.jobs(",".join((*STARTED, "COMPLETING")))
        if left := marks.keys() - {job.whole_id for job in jobs}:
            jobs += [job for job in self._slurm.jobs("all") if job.whole_id in left]
        own = [job for job in jobs if self._settings.covers(job.needs.partitions) or job.whole_id in marks]
        now_s = self._fleet.view.now_s()
        return plan_evictions(own, self.offers, marks, self._fleet.name, self._settings.suspend_s, now_s)

    def _run(self, lines: Sequence[str]) -> None:
        for line in lines:
            log.log(logging.DEBUG if "reservationname=" in line else logging.INFO, "%s", line)
        self._slurm.run_script(lines)

    def _tell_of(self, what: str, names: Collection[str]) -> None:
        self._tell(what, f"{what}: {_some_of(names)}" if names else "")

    def _tell(self, subject: str, news: str) -> None:
        if news and news != self._told.get(subject):
            log.info("%s", news)
        self._told[subject] = news
