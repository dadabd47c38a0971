"""The collector's database: one for each fleet."""

from pathlib import Path

from sqlite_utils import Database, Migrations

from idlecast.collector.settings import CollectorSettings

MIGRATIONS = Migrations("collector")
# The tombstones of erased hosts have a file of their own, so that they outlive a lost database.
ERASED_FILE = "collector.erased"

SPELL_COLUMNS = ("state", "start", "end")
HOUR_COLUMNS = (
    "start",
    "utc_offset_s",
    "observed_s",
    "idle_fraction",
    "idle_intervals",
    "mean_interval_s",
    "mean_load",
)
PROMISE_COLUMNS = ("at_s", "hour_state", "survive_15m", "survive_1h", "survive_4h", "survive_8h", "safe_s")
HOST_TABLES = ("spells", "hours", "promises", "streams", "audits", "unaudited")


def database_path(settings: CollectorSettings) -> Path:
    return settings.data_dir / f"collector-{settings.fleet}.db"


def erased_name(fleet: str, host: str) -> str:
    return f"{fleet}/{host}"


@MIGRATIONS()
def create_tables(database: Database) -> None:
    # A host with no status is out of view. An empty forecast was cleared.
    database.execute(
        """CREATE TABLE hosts (id INTEGER PRIMARY KEY, host TEXT NOT NULL UNIQUE, seen_at INTEGER NOT NULL,
           status TEXT, run_id TEXT, run_started_ms INTEGER, forecast BLOB)"""
    )
    for name, columns, key in (
        ("streams", "stream TEXT, upto INTEGER, turn INTEGER", "stream"),
        ("spells", "start INTEGER, end INTEGER, state TEXT", "start"),
        (
            "hours",
            """start INTEGER, utc_offset_s INTEGER, observed_s INTEGER, idle_fraction REAL, idle_intervals INTEGER,
               mean_interval_s REAL, mean_load REAL""",
            "start",
        ),
        (
            "promises",  # `start` is the hour of `issued_at`; `at_s` is by the host's own clock, as its history is
            """start INTEGER, at_s INTEGER, hour_state INTEGER, survive_15m REAL, survive_1h REAL, survive_4h REAL,
               survive_8h REAL, safe_s REAL""",
            "start",
        ),
    ):
        database.execute(
            f"CREATE TABLE {name} (host_id INTEGER, {columns}, PRIMARY KEY (host_id, {key})) WITHOUT ROWID"
        )


@MIGRATIONS()
def add_audit(database: Database) -> None:
    # `state` holds the running tallies, and `record` what was last published of them.
    database.execute("CREATE TABLE audits (host_id INTEGER PRIMARY KEY, state BLOB NOT NULL, record BLOB NOT NULL)")
    # The hosts whose earlier promises the collector has yet to judge. It does so while it runs.
    database.execute("CREATE TABLE unaudited (host_id INTEGER PRIMARY KEY)")
    database.execute(
        "INSERT INTO unaudited SELECT id FROM hosts WHERE EXISTS (SELECT 1 FROM promises WHERE host_id = id)"
    )
