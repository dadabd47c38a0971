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
WIDE = f"{OUR_TEXT}waits until enough PCs are free, and likely to stay idle for its whole time limit"
_JOBS_A_ROUND = 500
_TEXTS_A_ROUND = 10
_CAUSES = {
    "no_host": "no PC that could run it is idle",
    "too_risky": "no PC is likely to stay idle for as long as it is likely to run",
    "queued": "the PCs that suit it are running other jobs",
}
_WITHIN_S = (10 * MINUTE, *(hours * HOUR for hours in (1, 2, 4, 8, 12, 24)), *(days * DAY for days in (2, 4, 7, 14)))


def explanation(wait: Wait) -> str:
    if wait.start_in_s is None:
        return f"{OUR_TEXT}{_CAUSES[wait.reason]}; its start cannot be foreseen"
    within_s = next((bound_s for bound_s in _WITHIN_S if wait.start_in_s <= bound_s), None)
    when = f"within {format_duration(within_s)}" if within_s else f"after {format_duration(_WITHIN_S[-1])}"
    return f"{OUR_TEXT}{_CAUSES[wait.reason]}; likely to start {when}"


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
