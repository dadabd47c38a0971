"""The synthetic fleet of `idlecast up --demo`: generated habits, but the real models and the real messages."""

import heapq
import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from idlecast.collector.replay.played_host import Cue, PlayedHost
from idlecast.collector.replay.publish import Player
from idlecast.collector.replay.synthetic import HABITS, synthetic_history
from idlecast.models.forecaster import Forecaster
from idlecast.models.history import BUSY, DAY, HOUR
from idlecast.protocol.access import Access
from idlecast.protocol.messages import FORECAST_LIFE_S, PUBLISH_EVERY_S

log = logging.getLogger(__name__)

PAST_DAYS, FUTURE_DAYS = 28, 60
SCORED_DAYS, SCORED_EVERY_S = 7, 2 * HOUR
_OFFSETS_H = (1, 0, 1, -5, 2, 8)  # mostly near one another, so that the fleet has a day and a night


def _hosts(now_s: int) -> Iterator[PlayedHost]:
    start_s = (now_s // DAY - PAST_DAYS) * DAY
    for number, offset_h in enumerate(_OFFSETS_H, 1):
        for kind, habit in HABITS.items():
            history = synthetic_history(kind, number, start_s, now_s + FUTURE_DAYS * DAY, offset_h * HOUR)
            yield PlayedHost(f"demo-{kind}-{number}", history, cores=habit.cores, label=f"Synthetic {kind} {number}")


def _run(player: Player) -> None:
    # The default load model refits for every day of the past, which would triple the wait.
    now_s, forecaster = int(time.time()), Forecaster(load_model="nws")
    futures: list[Iterator[Cue]] = []
    for host in _hosts(now_s):
        # Past forecasts give the collector promises to score.
        past_s = np.arange(now_s - SCORED_DAYS * DAY, now_s, SCORED_EVERY_S)
        past_s = past_s[host.history.state_at(past_s) <= BUSY]
        cues = host.cues(forecaster, np.append(past_s, host.origins(now_s, host.history.end_s, PUBLISH_EVERY_S)))
        for cue in cues:
            if player.stopping.is_set():
                return
            player.perform(cue, FORECAST_LIFE_S, None, with_history=cue.at_s >= now_s)
            if cue.at_s >= now_s:
                break
        futures.append(cues)
    log.info("the demo's %d synthetic hosts are all in", len(futures))
    for cue in heapq.merge(*futures, key=lambda cue: cue.at_s):
        player.wait(cue.at_s)
        if player.stopping.is_set():
            return
        player.perform(cue, FORECAST_LIFE_S, None)


@contextmanager
def demo_fleet(access: Access, fleet: str) -> Iterator[None]:
    with Player(access, fleet) as player:
        thread = threading.Thread(target=_run, args=(player,), name="demo", daemon=True)
        thread.start()
        try:
            yield
        finally:
            player.stopping.set()
            thread.join()
