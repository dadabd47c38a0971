"""The agent's jobs: to sample, to publish, and to tend refits and retention. `daemon.py` says when each runs."""

import os
import threading

from msgspec.structs import asdict, replace

from idlecast.agent.pause import Pause, current_pause, reserve_pause_file
from idlecast.agent.publish_targets import Place, note_place
from idlecast.agent.publisher import Publisher
from idlecast.agent.reasons import explain
from idlecast.agent.refit import Refitter
from idlecast.agent.report import Report, write_report
from idlecast.agent.resolved_settings import Policy
from idlecast.agent.sensors.suite import Sensors
from idlecast.agent.settings import AgentSettings
from idlecast.agent.storage.buffered_store import Memory
from idlecast.agent.tracker import Rewind
from idlecast.models.forecast import Now, Prediction, Scores
from idlecast.models.history import DAY, HOUR, STATE_NAMES, History
from idlecast.models.promises import SCORED_WINDOW_S, promise_of, score
from idlecast.protocol.access import Access
from idlecast.protocol.messages import FORECAST_LIFE_S, Forecast, Hour, Spell, StatusName
from idlecast.runtime.footprint import release_free_memory

CHECKPOINT_EVERY_S = 240


class Agent:
    """Every job needs `lock` held. The caller holds the data folder's lock."""

    def __init__(
        self,
        settings: AgentSettings,
        host: str,
        access: Access,
        sensors: Sensors | None = None,
        *,
        own_broker: bool = False,
    ) -> None:
        self._place = Place(host, settings.fleet, None if own_broker else access)
        self.settings, self.policy = settings, Policy.of(settings)
        self.lock = threading.RLock()
        self.sensors = sensors or Sensors(settings, self.policy.quiet)
        self.memory = Memory(settings.data_dir, self.policy.forecaster)
        self.refitter = Refitter(settings.data_dir, self.policy.forecaster)
        self.publisher = Publisher(access, host, settings, self.memory, self.sensors.clocks, self.lock, self._announce)
        self.forecast: Forecast | None = None
        self._load_percent: float | None = None
        self._scores, self._scored_hour, self._pruned_day = Scores(), -1, -1
        self._reported: object = None
        self._has_room = True
        self._sampled, self._dropped_fits, self._saved_s = False, False, 0.0
        reserve_pause_file(settings.data_dir)
        moment = self.sensors.read().moment  # the counters' baseline
        self._pause: Pause | None = current_pause(settings.data_dir, moment.wall_s)
        self.memory.note(self.memory.tracker.start(moment))

    def sample(self) -> None:
        tracker, was_paused = self.memory.tracker, self._pause is not None
        self._pause = current_pause(self.settings.data_dir, self.sensors.clocks.now().wall_s)
        # The interval in which a pause ends was still partly paused, so it is not observed either.
        reading = self.sensors.read(paused=was_paused or self._pause is not None)
        before = (tracker.settled_state, tracker.anchored, self._sampled)
        changes = tracker.observe(reading, self.policy.rule)
        self._load_percent, self._sampled = None if reading.paused else reading.load_percent, True
        self.memory.note(changes)
        changed = before != (tracker.settled_state, tracker.anchored, True)
        overdue = reading.moment.uptime_s - self._saved_s >= CHECKPOINT_EVERY_S
        if changed or overdue or any(isinstance(change, Spell | Hour | Rewind) for change in changes):
            self._checkpoint()
        if was_paused != (self._pause is not None):
            self._announce()
        elif changed:
            self.publish()
        self.report()

    def just_resumed(self) -> bool:
        return self._pause is None and self.memory.tracker.reason == "paused"

    def pause_changed(self) -> bool:
        return current_pause(self.settings.data_dir, self.sensors.clocks.now().wall_s) != self._pause

    def _checkpoint(self) -> None:
        self._saved_s = self.sensors.clocks.now().uptime_s
        self.memory.save()
        self.publisher.send_history()
        self.sensors.refresh()

    def tend(self) -> None:
        """Work that is derived from stored state, so a missed run is simply made up by the next."""
        tracker, now_s = self.memory.tracker, self.sensors.clocks.now().awake_s
        self.publisher.send_history()
        may_refit = self.refitter.is_ready(now_s)
        if not self.refitter.running() and self.memory.refresh():
            self.publish()
        if tracker.ledger and tracker.anchored and self._sampled and not self.refitter.running():
            cursor_s = tracker.ledger.cursor_s
            if may_refit and self.policy.forecaster.is_due(self.memory.fits, cursor_s - 1):
                self.memory.save()
                if self.memory.problem is None:
                    self.refitter.start(now_s)
            elif cursor_s // DAY != self._pruned_day:  # after the refit, which may still need the oldest days
                self._pruned_day = cursor_s // DAY
                self.memory.prune(self.settings.history_days)
        self.report()

    def _announce(self) -> None:
        if self.publisher.connection.ready.is_set():
            note_place(self.settings.data_dir, self._place)
        self.publisher.announce(paused=self._pause is not None)
        self.publish()

    def publish(self) -> None:
        self.forecast = self._make_forecast() if self._sampled and self._pause is None else None
        if self.forecast:
            self.publisher.send_forecast(self.forecast)
        self.report(force=True)
        release_free_memory()

    def _make_forecast(self) -> Forecast:
        tracker, moment = self.memory.tracker, self.sensors.clocks.now()
        prediction, age_s = self._predict(int(moment.wall_s))
        offset_s = self.publisher.clock_offset_s()
        issued_at = max(int(moment.wall_s) + offset_s, 0)
        load_percent = None if self._load_percent is None else round(self._load_percent, 1)
        return Forecast(
            host=self.publisher.topic.host,
            run=self.publisher.run,
            issued_at=issued_at,
            expires_at=issued_at + FORECAST_LIFE_S,
            now=Now(
                tracker.settled_state, max(issued_at - age_s, 0), load_percent, self.sensors.cores, int(moment.uptime_s)
            ),
            label=self.settings.label,
            utc_offset_s=moment.utc_offset_s,
            clock_offset_s=offset_s,
            **asdict(prediction),
        )

    def _predict(self, wall_s: int) -> tuple[Prediction, int]:
        """The prediction as of the latest reading, and the age of the state."""
        tracker, forecaster = self.memory.tracker, self.policy.forecaster
        if tracker.ledger is None or not tracker.anchored:
            # With the time unknown, so is the place in the host's week: answer as a new host would.
            at_s = max(wall_s, round(tracker.age_s))
            history = History.from_rows([at_s - round(tracker.age_s)], [STATE_NAMES.index(tracker.state)], at_s)
            prediction = forecaster.forecast({}, history, at_s)
            return self.policy.quiet.limit(prediction, wall_s, self.sensors.clocks.offset_at), round(tracker.age_s)
        history, at_s = self.memory.history(), tracker.ledger.cursor_s
        try:
            prediction = forecaster.forecast(self.memory.fits, history, at_s)
        except (LookupError, TypeError, ValueError) as error:
            # Parameters of another release's shape. They derive from the history, so nothing is lost with them.
            prediction = forecaster.forecast({}, history, at_s)
            self.memory.drop_fits()
            if self._dropped_fits:
                self.refitter.fail(f"its parameters cannot be used: {error!r}", self.sensors.clocks.now().awake_s)
            self._dropped_fits = True
        prediction = self.policy.quiet.limit(prediction, wall_s, self.sensors.clocks.offset_at)
        if at_s // HOUR != self._scored_hour:
            self._scored_hour = at_s // HOUR
            self.memory.note([promise_of(prediction, at_s)])
            with self.memory.guarded():
                self._scores = score(self.memory.store.promises(at_s - SCORED_WINDOW_S), history)
        prediction = replace(prediction, trust=replace(prediction.trust, scores=self._scores))
        return prediction, max(wall_s - tracker.ledger.since_s, 0)

    def _problems(self) -> tuple[str, ...]:
        clock = None if self.memory.tracker.anchored else "the clock is behind what is already recorded; set it"
        problems = (*self.sensors.problems.values(), self.memory.problem, self.refitter.problem, clock)
        return tuple(problem for problem in problems if problem)

    def report(self, *, force: bool = False, status: StatusName | None = None) -> None:
        """Rewrites the report only when something in it has changed, to spare the disk."""
        tracker, publisher = self.memory.tracker, self.publisher
        problems = self._problems()
        gist = (tracker.reason, self._pause, problems, publisher.gist())
        if not self._sampled or (gist == self._reported and not force):
            return
        report = Report(
            host=publisher.topic.host,
            fleet=publisher.topic.fleet,
            status=status or ("paused" if self._pause else "online"),
            state=tracker.settled_state,
            reason=explain("resumed" if self.just_resumed() else tracker.reason, self._load_percent, self.policy.rule),
            measures=self.sensors.scope,
            paused_until=self._pause.until if self._pause else None,
            connection=publisher.link(),
            problems=problems,
            forecast=self.forecast,
            pid=os.getpid(),
            written_at=int(self.sensors.clocks.now().wall_s),
        )
        had_room, self._has_room = self._has_room, write_report(self.settings.data_dir, report)
        self._reported = gist if self._has_room else None  # so it is tried at each sample until there is room
        if self._has_room and not had_room:
            self.refitter.retry_now()

    def close(self) -> None:
        """Flushes and says goodbye. Call it without the lock, once no job can run."""
        with self.lock:
            self.refitter.stop()
            self.memory.note(self.memory.tracker.observe(self.sensors.read(self._pause is not None), self.policy.rule))
            self.memory.save()
        self.publisher.say_goodbye()
        with self.lock:
            self.report(force=True, status="stopped")
            self.memory.store.close()
