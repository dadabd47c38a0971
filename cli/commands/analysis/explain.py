"""`idlecast explain`."""

import time
from collections.abc import Iterator
from pathlib import Path

import click
import msgspec

from idlecast.agent.storage.store import read_stored
from idlecast.cli.options import config_option, data_dir_option, json_option
from idlecast.cli.settings import agent_settings
from idlecast.cli.trace_options import trace_options
from idlecast.collector.traces.options import ReadOptions
from idlecast.collector.traces.reading import HostTrace, Traces
from idlecast.collector.traces.text import printable
from idlecast.models.sekma.explanation import AnalysisResult, Explanation, explain_ps
from idlecast.models.sekma.ps import PS, StrictPS
from idlecast.models.sekma.selector import magnitude
from idlecast.runtime.durations import format_duration
from idlecast.runtime.errors import InputError

_SYSTEMS = {model.name: model for model in (PS, StrictPS)}
_SELECTOR_REASONS = {
    "tdew": "not trf, which needs idle intervals of weeks or unavailable ones of months",
    "trf": "not tdew, as the host keeps its state for weeks or months",
}


def _one_host(paths: tuple[Path, ...], host: str | None, options: ReadOptions) -> HostTrace:
    with Traces(options, () if host is None else [host]) as traces:
        if (count := len(traces.scan(paths).hosts)) > 1:
            options.notify(f"this is the first of {count} hosts; choose another with --host")
        return next(traces.traces("state"))


def _utc(time_s: int) -> str:
    return time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(time_s))


def _verdict_in_words(verdict: AnalysisResult, chosen: str) -> str:
    if verdict.order is None:
        return verdict.reason if verdict.outcome == "unreached" else f"rejected: {verdict.reason}"
    accepted = f"accepted with order {verdict.order}{', differenced' if verdict.differenced else ''}"
    return accepted if verdict.predictor == chosen else f"{accepted}, but an hour that it needs was not observed"


def _in_words(name: str, why: Explanation) -> Iterator[str]:
    selector = why.predictor.partition("+")[0]
    yield f"{name}, for the hour from {_utc(why.at_s)} (fitted {_utc(why.fitted_at_s)})"
    yield f"Predictor: {why.predictor}"
    yield f"\nState: {selector}; {_SELECTOR_REASONS[selector]}"
    for label, mean_s in (("idle", why.mean_available_s), ("unavailable", why.mean_unavailable_s)):
        yield f"  mean {label} interval: " + (f"{format_duration(mean_s)} ({magnitude(mean_s)})" if mean_s else "none")
    yield "  chances: " + ", ".join(f"{state} {chance:.0%}" for state, chance in why.chances.items())
    yield f"\nIndicators, if the hour is predicted partial: {why.partial_predictor}"
    for verdict in why.analyses:
        yield f"  {verdict.predictor:12}{_verdict_in_words(verdict, why.partial_predictor)}"
        if verdict.correlated_residuals:
            yield f"  {'':12}{verdict.reason}"
    if why.uses_mean_partial:
        yield f"  The hour that {why.partial_predictor} forecasts is not partial, so the mean partial hour replaces it."
    yield "\nAll sub-series, by outcome or rejecting test:"
    for verdict in why.analyses:
        yield f"  {verdict.predictor:12}" + ", ".join(f"{key} {count}" for key, count in verdict.all_outcomes.items())


@click.command()
@click.argument("paths", metavar="[TRACE]...", nargs=-1, type=click.Path(path_type=Path))
@click.option("--host", metavar="ID", help="Which host of the trace.")
@click.option("--model", type=click.Choice(list(_SYSTEMS)), default="ps", show_default=True, help="Which system.")
@data_dir_option
@config_option
@json_option
@trace_options
def explain(
    paths: tuple[Path, ...],
    host: str | None,
    model: str,
    data_dir: Path | None,
    config: Path | None,
    as_json: bool,
    read_options: ReadOptions,
) -> None:
    """Show which predictor `ps` chose, and which test rejected the others: at a trace's end, or for this host."""
    system = _SYSTEMS[model]()
    if paths:
        trace = _one_host(paths, host, read_options)
        host = trace.host
        why = explain_ps(system, trace.history)
    elif host is not None:
        raise InputError("--host picks a host of a trace; name the trace too, or leave it out to explain this host")
    else:
        history, fits = read_stored(agent_settings(config, data_dir=data_dir).data_dir)
        why = explain_ps(system, history, fits.get(f"state/{model}"))
    if as_json:
        click.echo(msgspec.json.encode({"host": host, **msgspec.structs.asdict(why)}))
    else:
        click.echo("\n".join(_in_words("This host" if host is None else printable(host), why)))
