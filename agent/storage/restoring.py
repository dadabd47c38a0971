"""Decides what a restore does to an agent's files. Nobody can send an agent's history again, so it is never undone."""

import sqlite3
from contextlib import closing, suppress
from pathlib import Path

from idlecast.agent.identity import IDENTITY_FILE, read_identity
from idlecast.agent.pause import PAUSE_FILE
from idlecast.agent.publish_targets import TARGETS_FILE, read_targets
from idlecast.agent.storage.schema import DATABASE_FILE, ERASED_FILE, ERASED_NAME, migrations
from idlecast.agent.storage.store import AgentStore
from idlecast.agent.tracker import Tracker
from idlecast.protocol.messages import Spell
from idlecast.runtime.database import check_whole, fold_journal
from idlecast.runtime.errors import Failure
from idlecast.runtime.tombstones import carry_over

AGENT_FILES = (ERASED_FILE, IDENTITY_FILE, PAUSE_FILE, TARGETS_FILE, DATABASE_FILE)


def _leave_out(staging: Path, *names: str) -> None:
    for name in names:
        (staging / name).unlink(missing_ok=True)


def _origin_and_progress(folder: Path) -> tuple[str, int]:
    """When the database was made, which tells it from one started after a loss, and how far it has observed."""
    with closing(AgentStore(folder)) as store:
        timeline = store.tracker().timeline
        return str(migrations.applied(store.db)[0].applied_at), timeline.cursor_s if timeline else 0


def _continues_backup(folder: Path, staging: Path) -> bool:
    if not (folder / DATABASE_FILE).exists():
        return False
    backup_origin, backup_until_s = _origin_and_progress(staging)
    with suppress(sqlite3.DatabaseError):
        check_whole(folder / DATABASE_FILE, migrations)
        origin, until_s = _origin_and_progress(folder)
        return origin == backup_origin and until_s >= backup_until_s
    return False


def _end_observation(staging: Path) -> None:
    """The agent would take the time since the backup for a shutdown. It is unknown."""
    with closing(AgentStore(staging)) as store:
        timeline = store.tracker().timeline
        running = []
        if timeline and timeline.cursor_s > timeline.since_s:
            running.append(Spell(timeline.state, timeline.since_s, timeline.cursor_s))
        store.commit(running, Tracker())
        store.new_stream()  # a collector may hold later records under the old stream's numbers
        fold_journal(store.db.conn)


def prepare_agent(folder: Path, staging: Path, taken: str) -> list[str]:
    """Edits the unpacked backup in `staging`, and returns what the user should know. `taken` is the backup's time."""
    current = None
    backed_up = read_identity(staging)
    with suppress(Failure):  # a damaged identity is replaced
        current = read_identity(folder)
    if current and backed_up and current.host != backed_up.host:
        _leave_out(staging, *AGENT_FILES)
        return [
            f"Left this folder's agent alone: it is host {current.host}, not {backed_up.host}. For the backup's, "
            f"delete {IDENTITY_FILE} and restore again."
        ]
    if current:
        _leave_out(staging, IDENTITY_FILE)
    if current or (folder / PAUSE_FILE).exists():
        _leave_out(staging, PAUSE_FILE)
    has_emptied_targets = current and not (folder / TARGETS_FILE).exists()
    if has_emptied_targets or read_targets(folder):
        _leave_out(staging, TARGETS_FILE)
    if ERASED_NAME in carry_over(ERASED_FILE, folder, staging):
        _leave_out(staging, DATABASE_FILE, TARGETS_FILE)
        return ["Left out the agent's history, as it was erased since."]
    if not (staging / DATABASE_FILE).exists():
        return []
    if _continues_backup(folder, staging):
        _leave_out(staging, DATABASE_FILE)
        return ["Kept the agent's own history, which continues the backup's."]
    _end_observation(staging)
    return [
        f"Restored the agent's history up to {taken}. Repeat any later `idlecast forget` or `idlecast pause`. If the "
        "original agent still runs elsewhere, run `idlecast reset-identity` here."
    ]
