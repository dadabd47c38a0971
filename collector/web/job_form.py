"""The dashboard's form for a job: from what was typed to a ranking, or to what is wrong with it."""

from dataclasses import dataclass
from datetime import tzinfo

from idlecast.collector.web.viewer_clock import typed_time
from idlecast.fleet.job import BEST, Job
from idlecast.fleet.placement import Placement, place
from idlecast.fleet.view import FleetView
from idlecast.runtime.durations import parse_duration
from idlecast.runtime.errors import InputError

RANKED = 5
REPLICAS_FOR = 0.99
KINDS = {"now": "Now", "later": "Later", "deadline": "By a deadline"}
DEFAULTS = {"duration": "4h", "start": BEST, "deadline": "24h"}


@dataclass(frozen=True)
class JobForm:
    """As typed. `kind` says which of `start` and `deadline` counts; with no kind, whichever is given does."""

    kind: str
    duration: str
    start: str
    deadline: str

    @property
    def chosen_kind(self) -> str:
        if self.kind in KINDS:
            return self.kind
        return "deadline" if self.deadline else "later" if self.start else "now"


@dataclass(frozen=True)
class Ranking:
    """`start_s` and `due_s` are the start and the deadline that were typed, as times; without one, the present."""

    job: Job
    placement: Placement
    start_s: int
    due_s: int


def rank(view: FleetView, form: JobForm, zone: tzinfo) -> Ranking:
    """Raises an InputError that names the field, the cause and the fix."""
    if form.kind not in KINDS and form.start and form.deadline:
        raise InputError("give a deadline or a start, not both")
    now_s = view.now_s()
    job = Job(
        _duration_s(form.duration.strip() or DEFAULTS["duration"]),
        replicas_for=REPLICAS_FOR,
        start=_start(form.start, zone, now_s) if form.chosen_kind == "later" else None,
        deadline_s=_deadline_s(form.deadline, zone, now_s) if form.chosen_kind == "deadline" else None,
    )
    start_s = round(now_s + job.wait_s(now_s))
    due_s = round(now_s + (job.deadline_s or 0))
    return Ranking(job, place(view, job, shown=RANKED), start_s, due_s)


def _duration_s(text: str) -> float:
    try:
        return parse_duration(text)
    except InputError as error:
        raise InputError(f"the job length {error}") from None


def _start(text: str, zone: tzinfo, now_s: float) -> str:
    """With its offset, or else `Job` would read a clock time in the collector's own zone."""
    moment = typed_time(text, zone, now_s)
    return moment.isoformat() if moment else text.strip() or DEFAULTS["start"]


def _deadline_s(text: str, zone: tzinfo, now_s: float) -> float:
    if moment := typed_time(text, zone, now_s):
        if moment.timestamp() <= now_s:
            raise InputError("the deadline has passed; give a later one, like 24h or 08:00")
        return moment.timestamp() - now_s
    try:
        return parse_duration(text.strip() or DEFAULTS["deadline"])
    except InputError:
        raise InputError(f"{text[:40]!r} is not a deadline; write it like 24h, 3d or 08:00") from None
