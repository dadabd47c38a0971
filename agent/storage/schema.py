"""The agent's database. A released migration is never edited: add another."""

from sqlite_utils import Database, Migrations

DATABASE_FILE = "agent.db"
# The tombstone that `idlecast forget` leaves, and its one entry.
ERASED_FILE = "agent.erased"
ERASED_NAME = "history"
migrations = Migrations("agent")


@migrations()
def first_tables(db: Database) -> None:
    db.table("meta").create({"key": str, "json": str}, pk="key")
    # Spells and hours share one run of numbers, which is their order in the outbox.
    db.table("spells").create({"number": int, "state": str, "start": int, "end": int}, pk="number")
    db.table("hours").create(
        {
            "number": int,
            "start": int,
            "utc_offset_s": int,
            "observed_s": int,
            "idle_fraction": float,
            "idle_intervals": int,
            "mean_interval_s": float,
            "mean_load": float,
        },
        pk="number",
    )
    db.table("imported_spells").create({"start": int, "state": str, "end": int}, pk="start")
    for prefix in ("", "imported_"):
        db.table(f"{prefix}load").create({"slot": int, "percent": float}, pk="slot")
        db.table(f"{prefix}offsets").create({"time_s": int, "offset_s": int}, pk="time_s")
    db.table("misdated").create({"id": int, "source": str, "json": str}, pk="id")
    db.table("fits").create({"key": str, "json": str}, pk="key")
    chances = dict.fromkeys(("survive_15m", "survive_1h", "survive_4h", "survive_8h", "safe_s"), float)
    db.table("promises").create({"at_s": int, "hour_state": int, **chances}, pk="at_s")
