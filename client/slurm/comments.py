"""Tells users why their jobs wait, in AdminComment. The wording is coarse, so that it seldom has to be changed."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

from idlecast.client.slurm.evictions import STARTED
from idlecast.client.slurm.fences import OUR_TEXT
from idlecast.client.slurm.jobs import SlurmJob
from idlecast.fleet.scheduling.waits import Wait
from idlecast.models.history import DAY, HOUR, MINUTE
from idlecast.runtime.durations import format_duration

SUSPENDED = f"{OUR_TEXT}suspended until its PC is idle again"
LIMITED = f"{OUR_TEXT}a job like it was stopped by one of Slurm's limits; it starts when there is room under that"
_JOBS_A_ROUND = 500
_TEXTS_A_ROUND = 10
_CAUSES = {
    "no_host": "no PC that could run it is idle",
    "too_risky": "no PC is likely to stay idle for as long as it is likely to run",
    "queued": "the PCs that suit it are running other jobs",
}
_WITHIN_S = (10 * MINUTE, *(hours * HOUR for hours in (1, 2, 4, 8, 12, 24)), *(days * DAY for days in (2, 4, 7, 14)))


def _within(time_s: float) -> str:
    bound_s = next((bound_s for bound_s in _WITHIN_S if time_s <= bound_s), None)
    return f"within {format_duration(bound_s)}" if bound_s else f"after {format_duration(_WITHIN_S[-1])}"


def explanation(wait: Wait) -> str:
    when = "its start cannot be foreseen" if wait.start_in_s is None else f"likely to start {_within(wait.start_in_s)}"
    return f"{OUR_TEXT}{_CAUSES[wait.reason]}; {when}"


def wide_explanation(any_chance_in_s: float) -> str:
    if any_chance_in_s <= 0:
        return f"{OUR_TEXT}waits until enough PCs are idle and empty"
    cause = "waits until enough PCs are empty, and likely to stay idle for its whole time limit"
    return f"{OUR_TEXT}{cause}; any idle ones will do {_within(any_chance_in_s)}"


class Comments:
    """A comment that is not the bridge's own is never touched."""

    def __init__(self) -> None:
        self._written: dict[str, str] = {}

    def due(self, jobs: Iterable[SlurmJob], wanted: Mapping[str, str]) -> dict[str, list[str]]:
        """Job ids by text, a round's worth of them. Each is written once, so a refusal or a rival causes no loop."""
        written = {}
        due: dict[str, list[str]] = defaultdict(list)
        count = 0
        for job in jobs:
            text = wanted.get(job.id, "")
            is_ours = not job.admin_comment or job.admin_comment.startswith(OUR_TEXT)
            if not is_ours or job.admin_comment == text or job.state not in ("PENDING", *STARTED):
                continue
            if self._written.get(job.id) == text:
                written[job.id] = text
            elif count < _JOBS_A_ROUND and (text in due or len(due) < _TEXTS_A_ROUND):
                due[text].append(job.id)
                count += 1
        self._written = written
        return due

    def note_written(self, ids_by_text: Mapping[str, list[str]]) -> None:
        self._written |= {job_id: text for text, ids in ids_by_text.items() for job_id in ids}
