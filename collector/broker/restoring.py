"""Decides which logins and secrets hold after a restore: the backup's, or the folder's later ones.

The collector's own password is made once for each list of logins, so it tells whether two lists are versions of one.
"""

from pathlib import Path

from idlecast.collector.broker.embedded import STATE_FILE, read_state
from idlecast.collector.broker.logins import (
    AUTHORITY_FILE,
    COLLECTOR,
    LOGINS_FILE,
    REVOKED_FILE,
    Logins,
    read_logins,
    write_logins,
)
from idlecast.collector.web.http_token import TOKEN_FILE, http_token
from idlecast.runtime.errors import Failure
from idlecast.runtime.tombstones import Tombstones, carry_over


def _readable_logins(folder: Path) -> Logins | None:
    try:
        logins = read_logins(folder)
    except Failure:
        return None
    return logins if logins.users else None


def _enrolled(logins: Logins) -> set[str]:
    return logins.users.keys() - {COLLECTOR}


def has_sound_authority(folder: Path) -> bool:
    from idlecast.collector.broker.certificates import read_authority  # needs the server extra

    try:
        read_authority(folder / AUTHORITY_FILE)
    except Failure:
        return False
    return True


def _authorities_differ(folder: Path, staging: Path) -> bool:
    current = folder / AUTHORITY_FILE
    backed_up = staging / AUTHORITY_FILE
    return current.exists() and backed_up.exists() and current.read_bytes() != backed_up.read_bytes()


def _keep_http_token(folder: Path, staging: Path) -> list[str]:
    """Replacing the token is how it is revoked, so the folder's stays."""
    if not (folder / TOKEN_FILE).exists() or not (staging / TOKEN_FILE).exists():
        return []
    try:
        replaced = http_token(folder) != http_token(staging)
    except Failure:
        return []
    (staging / TOKEN_FILE).unlink()
    return [f"Kept the folder's {TOKEN_FILE}; for the backup's, delete it and restore again."] if replaced else []


def prepare_logins(folder: Path, staging: Path, taken: str) -> list[str]:
    """Edits the unpacked backup in `staging`, and returns what the user should know. `taken` is the backup's time."""
    carry_over(REVOKED_FILE, folder, staging)
    current = _readable_logins(folder)
    backed_up = read_logins(staging)
    if not backed_up.users:  # another broker keeps the logins
        return _keep_http_token(folder, staging)

    new_authority = _authorities_differ(folder, staging)
    notes = []
    if current and current.users.get(COLLECTOR) == backed_up.users.get(COLLECTOR):
        # The later version is right, also about revocations by a release that recorded none.
        logins = current if current.revision >= backed_up.revision else backed_up
        notes += _keep_http_token(folder, staging)
        if read_state(folder):
            (staging / STATE_FILE).unlink(missing_ok=True)
        if new_authority and has_sound_authority(folder):
            notes.append("The backup's authority replaces the folder's. Enrol again whoever has a token from that one.")
    elif current and _enrolled(current) and new_authority:
        # This is what follows a leak, so the old secrets must not return.
        if not has_sound_authority(folder):
            raise Failure(
                f"{folder / AUTHORITY_FILE} is damaged, and the folder's logins were made after this backup; use a "
                f"later one. For this backup's own tokens, delete {AUTHORITY_FILE} and {LOGINS_FILE} and restore again"
            )
        for name in (LOGINS_FILE, AUTHORITY_FILE, STATE_FILE):
            (staging / name).unlink(missing_ok=True)
        return [
            "Kept the folder's own authority and logins, so the backup's tokens do not work. For those instead, "
            f"delete {AUTHORITY_FILE} and {LOGINS_FILE} and restore again.",
            *_keep_http_token(folder, staging),
        ]
    else:
        later = current or Logins()
        logins = Logins(max(later.revision, backed_up.revision), later.users | backed_up.users)
        if not (current and new_authority):  # else the folder was only started once, and made its own secrets
            notes += _keep_http_token(folder, staging)
        notes.append(
            f"Warning: the folder lacked this fleet's logins. Logins revoked after {taken} may work again, and later "
            "ones may be missing. Check `idlecast enroll --list`, and repeat each `idlecast revoke NAME` before you "
            "start the collector."
        )

    revoked = Tombstones.read(staging / REVOKED_FILE)
    logins = Logins(logins.revision, {name: login for name, login in logins.users.items() if name not in revoked})
    write_logins(staging, logins)
    before = _enrolled(backed_up)
    after = _enrolled(logins)
    counts = f"Logins: {len(after)}; enrolled since: {len(after - before)}; left out as revoked: {len(before - after)}."
    return [counts, *notes]
