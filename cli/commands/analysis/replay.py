"""`idlecast replay`."""

import json
import signal
import sys
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import click
from rich.console import Console

from idlecast.agent.sensors.container import usable_cores
from idlecast.cli.options import Chance, Duration, json_option
from idlecast.cli.trace_options import as_states_option, print_note, trace_options, traces_argument
from idlecast.collector.replay import forecast_file, score_table
from idlecast.collector.replay.custom_models import is_custom, load_custom_model
from idlecast.collector.replay.one_host import HostResult, ReplayOptions
from idlecast.collector.replay.output_file import check_distinct, output_file
from idlecast.collector.replay.progress import progress
from idlecast.collector.replay.queue.simulation import DEFAULT_LENGTHS_S, QueueOptions
from idlecast.collector.replay.report import HtmlReport
from idlecast.collector.replay.run import ReplaySummary, replay_fleet
from idlecast.collector.replay.scoring import ScoringWindow
from idlecast.collector.replay.workload.comparison import WorkloadOptions, WorkloadResults, compare_policies
from idlecast.collector.replay.workload.host_updates import FleetUpdates
from idlecast.collector.replay.workload.job_log import JobLog
from idlecast.collector.replay.workload.reading import read_job_log
from idlecast.collector.replay.workload.schedule_file import schedule_csv
from idlecast.collector.replay.workload.summary import workload_notes
from idlecast.collector.traces.host import TraceKind
from idlecast.collector.traces.options import ReadOptions
from idlecast.collector.traces.reading import Traces
from idlecast.collector.traces.text import quoted
from idlecast.fleet.assignment import QUEUE_MIN_CHANCE
from idlecast.fleet.job import MAX_DURATION_S
from idlecast.fleet.scheduling.policy import DEFAULT_MIN_CHANCE
from idlecast.models.history import MINUTE
from idlecast.models.registry import find_model
from idlecast.runtime.errors import Failure, InputError

DEFAULT_SPEED = 60.0
FAILURES_SHOWN = 20
_EXIT_ON_SIGTERM = 128 + signal.SIGTERM
_UNWRAPPED_WIDTH = 1000
_FILE = click.Path(path_type=Path, readable=False)
_PUBLISH_ONLY = {"speed", "skip_s", "fleet", "join"}
_SCORING_ONLY = {
    "models",
    "forecasts",
    "lengths_s",
    "every_s",
    "warm_up_s",
    "jobs",
    "scheduler",
    "report",
    "as_json",
    "queue_lengths_s",
    "min_chance",
    "workload",
    "suspend_s",
    "schedule",
}
_WORKLOAD_ONLY = {"suspend_s", "schedule"}
MAX_LENGTHS = 100
MAX_QUEUE_LENGTHS = 10
REPORTED_MIN_CHANCES = (0.5, 0.9)


class _DurationOrZero(Duration):
    def convert(self, value: str | float, param: click.Parameter | None, ctx: click.Context | None) -> float:
        return 0.0 if str(value).rstrip("smhdw") == "0" else super().convert(value, param, ctx)


def _forecasts_kind(model: str, kind: TraceKind) -> bool:
    if is_custom(model):
        return load_custom_model(model).kind == kind
    return find_model(model, kind) is not None


def _parse_models(ctx: click.Context, param: click.Parameter, given: tuple[str, ...]) -> tuple[str, ...]:
    models = tuple(dict.fromkeys(name if is_custom(name) else name.lower() for name in given))
    for name in models:
        if not (is_custom(name) or _forecasts_kind(name, "state") or _forecasts_kind(name, "load")):
            choices = "`idlecast models` lists them, and your own is package.module:Class"
            raise click.BadParameter(f"replay has no model {quoted(name)}; {choices}")
    return models or ("auto",)


def _parse_lengths(ctx: click.Context, param: click.Parameter, given: str | None) -> dict[str, float]:
    """By name, as typed."""
    if given is None:
        return {}
    names = [" ".join(word.split()) for word in given.split(",")]
    lengths_s = {name: Duration().convert(name, param, ctx) for name in names}
    if len(lengths_s) > MAX_LENGTHS or max(lengths_s.values()) > MAX_DURATION_S:
        raise click.BadParameter(f"give up to {MAX_LENGTHS} lengths of at most 30 days, like 3h,6h,48h")
    return lengths_s


def _parse_queue(ctx: click.Context, param: click.Parameter, given: str | None) -> tuple[int, ...] | None:
    if given is None:
        return None
    lengths_s = sorted({round(Duration().convert(word.strip(), param, ctx)) for word in given.split(",")})
    if len(lengths_s) > MAX_QUEUE_LENGTHS or lengths_s[0] < MINUTE or lengths_s[-1] > MAX_DURATION_S:
        raise click.BadParameter(f"give up to {MAX_QUEUE_LENGTHS} lengths from a minute to 30 days, like 1h,4h,8h")
    return tuple(lengths_s)


def _queue_options(
    kind: TraceKind, lengths_s: tuple[int, ...] | None, min_chance: float | None, has_report: bool, has_workload: bool
) -> QueueOptions | None:
    """A report on states opens with a queue, if it has no workload."""
    if kind == "load" or not (lengths_s or (has_report and not has_workload)):
        if min_chance is not None and not has_workload:
            raise InputError("--min-chance needs --queue, such as 1h,4h,8h, or --workload")
        return None
    other_min_chances = REPORTED_MIN_CHANCES if has_report else ()
    return QueueOptions(lengths_s or DEFAULT_LENGTHS_S, min_chance or QUEUE_MIN_CHANCE, other_min_chances)


def _import_custom_models(models: tuple[str, ...]) -> None:
    """Now, so that a wrong name is reported before a long read."""
    for name in filter(is_custom, models):
        # Last, so that no file there shadows an installed module. Local workers inherit the path.
        if str(Path.cwd()) not in sys.path:
            sys.path.append(str(Path.cwd()))
        load_custom_model(name)


def _kind_to_score(models: tuple[str, ...], traces: Traces, as_states: bool) -> TraceKind:
    load_wanted = traces.kind == "load" and not as_states
    if load_wanted and all(_forecasts_kind(name, "load") for name in models):
        return "load"
    for name in models:
        if not _forecasts_kind(name, "state"):
            raise InputError(
                f"{name} forecasts load; run it on a load trace,"
                " without --as-states, --lengths, --queue, --workload or models of states"
            )
    if load_wanted:
        print_note("the models forecast states, so the load became states by the idle rule (--busy-above)")
    return "state"


def _check_flags(ctx: click.Context) -> None:
    publishing = ctx.params["publish"] is not None
    for param in ctx.command.params:
        typed = ctx.get_parameter_source(param.name or "") == click.core.ParameterSource.COMMANDLINE
        if typed and param.name in (_SCORING_ONLY if publishing else _PUBLISH_ONLY):
            problem = "does not go with --publish; run them apart" if publishing else "needs --publish URL"
            raise InputError(f"{param.opts[0]} {problem}")
        if typed and param.name in _WORKLOAD_ONLY and ctx.params["workload"] is None:
            raise InputError(f"{param.opts[0]} needs --workload JOBS")
    if ctx.params["workload"] == Path("-") and Path("-") in ctx.params["paths"]:
        raise InputError("standard input can give the trace or the workload, but not both; put one in a file")
    if ctx.params["every_s"] % 1:
        raise InputError("--every must be whole seconds, like 90s or 15m")
    if not 0 < ctx.params["speed"] < float("inf"):
        raise InputError("--speed must be a number above zero, like 60 for a minute each second")


def _report_failures(traces: Traces, summary: ReplaySummary) -> None:
    """Adds the unreadable hosts to the summary, and ends the run if no host is left."""
    failed = {host: str(error) for host, error in traces.bad_hosts.items()} | summary.failed
    if failed and not summary.hosts:
        host, cause = next(iter(failed.items()))
        raise traces.bad_hosts.get(host) or Failure(f"host {quoted(host)}: {cause}")
    for host, cause in list(failed.items())[:FAILURES_SHOWN]:
        click.echo(f"idlecast: left out host {quoted(host)}: {cause}", err=True)
    if len(failed) > FAILURES_SHOWN:
        click.echo(f"idlecast: left out {len(failed) - FAILURES_SHOWN:,} more hosts; --json lists them", err=True)
    summary.failed = failed


def _run_workload(log: JobLog, fleet: FleetUpdates, options: WorkloadOptions, files: dict[str, Any]) -> WorkloadResults:
    if "schedule" in files and fleet.hosts and not fleet.models:
        raise InputError("--schedule needs a model that gives a survival curve; add --model auto")
    with progress("simulating") as show_progress:
        results = compare_policies(log, fleet, options, show_progress)
    for note in workload_notes(results):
        print_note(note)
    if "schedule" in files:
        files["schedule"].writelines(schedule_csv(results, fleet))
    return results


def _score(
    traces: Traces,
    kind: TraceKind,
    options: ReplayOptions,
    files: dict[str, Any],
    jobs: int,
    scheduler: str | None,
    report: HtmlReport,
    fleet: FleetUpdates,
) -> ReplaySummary:
    host_count = len(traces.hosts)
    hosts_done = 0
    if "forecasts" in files:
        files["forecasts"].write(forecast_file.header(kind, options.lengths_s))
    with progress("replaying") as show_progress:

        def on_host(result: HostResult) -> None:
            nonlocal hosts_done
            if "forecasts" in files:
                files["forecasts"].write(result.forecast_rows)
            if "report" in files:
                report.add_host(result)
            if result.updates is not None:
                fleet.add_host(result.host, result.updates)
            hosts_done += 1
            show_progress(hosts_done / host_count)

        summary = replay_fleet(traces.traces(kind), options, jobs, scheduler, on_host)
    _report_failures(traces, summary)
    return summary


def _print_summary(summary: ReplaySummary, kind: TraceKind, as_json: bool, to_stderr: bool) -> None:
    if as_json:
        click.echo(json.dumps(score_table.as_json(summary, kind)), err=to_stderr)
        return
    console = Console(stderr=to_stderr, highlight=False)
    if not console.is_terminal:
        console.width = _UNWRAPPED_WIDTH
    score_table.print_scores(console, summary, kind)


@click.command()
@traces_argument("TRACE...")
@click.option(
    "--model",
    "models",
    metavar="NAME",
    multiple=True,
    callback=_parse_models,
    help="A model, or your own as package.module:Class.  [default: auto]",
)
@click.option("--forecasts", type=_FILE, metavar="FILE", help="Write the first model's forecasts as CSV.")
@click.option(
    "--lengths",
    "lengths_s",
    metavar="LENGTHS",
    callback=_parse_lengths,
    help="Also score and write the chances of jobs of these lengths, such as 3h,6h,48h.",
)
@click.option("--report", type=_FILE, metavar="FILE.html", help="Write a report with plots and each host's results.")
@click.option("--workload", type=_FILE, metavar="JOBS", help="Simulate this job log: CSV, SWF or sacct --parsable2.")
@click.option("--suspend", "suspend_s", type=_DurationOrZero(), default=0, help="Suspend jobs for up to this long.")
@click.option("--schedule", type=_FILE, metavar="FILE", help="Write what ran where under the first model, as CSV.")
@click.option(
    "--queue",
    "queue_lengths_s",
    metavar="LENGTHS",
    callback=_parse_queue,
    help="Simulate a full queue of jobs of these lengths, such as 1h,4h,8h.",
)
@click.option(
    "--min-chance",
    type=Chance(open_ends=True),
    help=f"The least chance at which a new job starts.  [default: {DEFAULT_MIN_CHANCE}; --queue: {QUEUE_MIN_CHANCE}]",
)
@click.option("--every", "every_s", type=Duration(), default="1h", show_default=True, help="Time between forecasts.")
@click.option("--warm-up", "warm_up_s", type=_DurationOrZero(), help="Unscored start.  [default: 28d; load: 7d]")
@click.option("--host", "hosts", metavar="ID", multiple=True, help="Replay only this host.")
@click.option("--jobs", type=click.IntRange(1, 1024), metavar="N", help="Local processes.  [default: usable cores]")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
@json_option
@click.option("--publish", metavar="URL", help="Play the trace as a fleet through this MQTT broker.")
@click.option("--speed", type=float, default=DEFAULT_SPEED, metavar="X", show_default=True, help="Times real time.")
@click.option("--skip", "skip_s", type=_DurationOrZero(), default=0, help="Begin playing this far into the trace.")
@click.option("--fleet", metavar="NAME", help="The played fleet's name.")
@click.option("--join", metavar="TOKEN", help="The token to publish with, or - to read it from standard input.")
@as_states_option
@trace_options
def replay(
    paths: tuple[Path, ...],
    models: tuple[str, ...],
    forecasts: Path | None,
    lengths_s: dict[str, float],
    report: Path | None,
    workload: Path | None,
    suspend_s: float,
    schedule: Path | None,
    queue_lengths_s: tuple[int, ...] | None,
    min_chance: float | None,
    every_s: float,
    warm_up_s: float | None,
    hosts: tuple[str, ...],
    jobs: int | None,
    scheduler: str | None,
    as_json: bool,
    publish: str | None,
    speed: float,
    skip_s: float,
    fleet: str | None,
    join: str | None,
    as_states: bool,
    read_options: ReadOptions,
) -> None:
    """Score models on traces beside their baselines, or play a trace as a fleet."""
    ctx = click.get_current_context()
    _check_flags(ctx)
    _import_custom_models(models)
    wanted = {"forecasts": forecasts, "report": report, "schedule": schedule}
    outputs = {name: path for name, path in wanted.items() if path is not None}
    check_distinct([*paths, workload] if workload else paths, list(outputs.values()))
    job_log = read_job_log(workload, read_options) if workload else None
    with ExitStack() as stack:
        files = {name: stack.enter_context(output_file(path)) for name, path in outputs.items()}
        traces = stack.enter_context(Traces(read_options, hosts, tolerant=publish is None))
        with progress("reading") as show:
            traces.scan(paths, show)
        if publish is not None:
            from idlecast.cli.publish import publish_traces

            publish_traces(traces.traces(), publish, speed, fleet, join, skip_s)
            return
        # As an exception, so that no half-written file is left behind.
        previous_handler = signal.signal(signal.SIGTERM, lambda *_: sys.exit(_EXIT_ON_SIGTERM))
        stack.callback(signal.signal, signal.SIGTERM, previous_handler)
        kind = _kind_to_score(models, traces, as_states or any((lengths_s, queue_lengths_s, job_log)))
        queue = _queue_options(kind, queue_lengths_s, min_chance, report is not None, job_log is not None)
        window = None if warm_up_s is None else ScoringWindow(warm_up_s)
        options = ReplayOptions(
            models,
            int(every_s),
            window,
            write_forecasts=forecasts is not None,
            queue=queue,
            lengths_s=lengths_s,
            for_workload=job_log is not None,
        )
        jobs = jobs or max(round(usable_cores()), 1)
        html_report = HtmlReport(kind, options)
        updates = stack.enter_context(closing(FleetUpdates()))
        summary = _score(traces, kind, options, files, min(jobs, len(traces.hosts)), scheduler, html_report, updates)
        if job_log is not None:
            workload_options = WorkloadOptions(
                suspend_s=round(suspend_s),
                min_chance=min_chance or DEFAULT_MIN_CHANCE,
                host_cores=int(read_options.cores or 0) or None,
                warm_up_s=int(options.window_for(kind).from_s),
                keep_schedule=schedule is not None,
            )
            summary.workload = _run_workload(job_log, updates, workload_options, files)
        if report is not None:
            files["report"].write(html_report.render(summary, traces.file_names).encode())
    _print_summary(summary, kind, as_json, to_stderr=Path("-") in outputs.values())
    if summary.failed:
        ctx.exit(InputError.exit_status if traces.bad_hosts else Failure.exit_status)
