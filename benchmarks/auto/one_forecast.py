"""Prints a forecast's median CPU time and largest size as JSON. `against_release` runs it on each version's code."""

import json
import time

import numpy as np
from msgspec.structs import asdict, replace

from idlecast.collector.replay.synthetic import HABITS, synthetic_history
from idlecast.models.forecast import Now, Score, Scores
from idlecast.models.forecaster import Forecaster
from idlecast.models.history import DAY, HOUR, WEEK
from idlecast.protocol.messages import FORECAST_LIFE_S, Forecast, Run, encode

END_S = 1_790_000_000
SCORES = Scores(tuple(Score(hours * HOUR, 672, 0.812, 0.809, 0.123) for hours in (1, 4, 8, 24)), 0.951, 0.123)


def timed_forecasts(weeks: int) -> list[tuple[Forecast, float]]:
    """A day's forecasts of each synthetic habit, with every part that an agent fills, and the CPU seconds of each."""
    forecaster = Forecaster(load_model="nws")
    timed = []
    for habit in HABITS:
        history = synthetic_history(habit, 1, END_S - weeks * WEEK, END_S)
        fits = forecaster.refit({}, history, END_S - DAY)
        for at_s in range(END_S - DAY, END_S, 7000):
            began_s = time.process_time()
            prediction = forecaster.forecast(fits, history, at_s)
            taken_s = time.process_time() - began_s
            forecast = Forecast(
                host="h" * 32,
                run=Run("r" * 16, 1000 * END_S),
                issued_at=END_S,
                expires_at=END_S + FORECAST_LIFE_S,
                now=Now("idle" if prediction.survival else "busy", END_S, 12.3, 16, 1_000_000),
                label="Library, second floor, desk 12",
                **asdict(replace(prediction, trust=replace(prediction.trust, scores=SCORES))),
            )
            timed.append((forecast, taken_s))
    return timed


if __name__ == "__main__":
    of_idle_hosts = [(len(encode(each)), taken_s) for each, taken_s in timed_forecasts(20) if each.survival]
    sizes, times_s = zip(*of_idle_hosts, strict=True)
    print(json.dumps({"ms": 1000 * np.median(times_s), "bytes": max(sizes)}))
