"""Sekma's sections IV.B and VI: state accuracy, and the percentage error of PS against LAST. Means are over hosts."""

from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

from benchmarks.papers.common import STATE_TRACES, histories, print_table
from idlecast.models.contract import HOUR_CHANCES
from idlecast.models.history import HOUR, WEEK, Floats, History
from idlecast.models.hours import hours_from, whole_hours
from idlecast.models.registry import get_model
from idlecast.models.walk import walk_forward

STATE_MODELS = ("ps", "tdew", "tde", "tw", "trf", "sc", "last")
INDICATORS = ("mean_interval_s", "intervals")
RDW_PARTS = ("var-hourly", "var-daily", "var-weekly", "tendency")


def percentage_error(forecast: Floats, truth: Floats) -> Floats:
    """Where the truth is 0 the paper's ratio is undefined: we count 0 for a forecast of 0, and otherwise 100."""
    return 100 * np.where(truth > 0, np.abs(forecast - truth) / np.where(truth > 0, truth, 1), forecast > 0)


def _score_host(history: History, figures: dict[tuple[str, ...], list[float]], answers: Counter[str]) -> None:
    """Scores after the paper's 51 weeks of training, or after 4 where the trace does not have that long."""
    training_s = (51 if history.end_s - history.born_s > 60 * WEEK else 4) * WEEK
    hours = whole_hours(history, history.born_s + training_s, history.end_s)
    origins_s = hours.starts_s[hours.known & hours_from(history, hours.starts_s - HOUR).known]
    if not len(origins_s):
        return
    truth = hours_from(history, origins_s)
    forecasts = {name: walk_forward(get_model(name, "state"), history, origins_s) for name in STATE_MODELS}
    for name, columns in forecasts.items():
        figures[name,].append(100 * np.mean(np.argmax([columns[c] for c in HOUR_CHANCES], axis=0) == truth.state))
    answers.update(part for name in forecasts["ps"]["predictor"].tolist() for part in name.split("+"))
    for column in INDICATORS:
        errors = {name: percentage_error(forecasts[name][column], getattr(truth, column)) for name in ("ps", "last")}
        differ = ~np.isclose(errors["ps"], errors["last"])
        figures[column, "differ"].append(100 * differ.mean())
        for name, error in errors.items():
            figures[column, name, "all"].append(error.mean())
            if differ.any():
                figures[column, name, "differ"].append(error[differ].mean())


def run(folder: Path) -> None:
    accuracy, errors, shares = [], [], []
    for trace in STATE_TRACES:
        figures, answers = defaultdict(list), Counter()
        for history in histories(folder, trace):
            _score_host(history, figures, answers)
        mean = defaultdict(lambda: "none", {key: f"{np.mean(values):.1f}" for key, values in figures.items()})
        accuracy.append([trace, *(mean[name,] for name in STATE_MODELS)])
        for column in INDICATORS:
            pairs = [mean[column, name, hours] for hours in ("all", "differ") for name in ("ps", "last")]
            errors.append([trace, column, *pairs[:2], mean[column, "differ"], *pairs[2:]])
        total = answers["tdew"] + answers["trf"]
        shares.append([trace, *(f"{100 * answers[name] / total:.1f}" for name in ("tdew", *RDW_PARTS))])
    print_table("Sekma: percent of hour states predicted correctly", ["Trace", *STATE_MODELS], accuracy)
    header = ["Trace", "Indicator", "ps", "last", "Hours that differ, %", "ps there", "last there"]
    print_table("Sekma: mean absolute percentage error", header, errors)
    print_table("Sekma: percent of the forecasts of ps that used each part", ["Trace", "tdew", *RDW_PARTS], shares)
