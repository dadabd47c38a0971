"""What an error of SQLite or of the file system means to the user."""

import errno
import sqlite3

from idlecast.runtime.system import USE_ADMINISTRATOR

_LOCKED = "another program holds it locked; close that program"
_READ_ONLY = "it is read-only; check its owner and permissions, and how its disk is mounted"
_CORRUPT = "it is corrupt; the service sets it aside and starts a new one, or use `idlecast restore`"
_WRITE_REFUSED = "a write was refused; free some disk space or raise the quota, and if there is room check the disk"
_BUG = "this is a bug in idlecast, or another program changed the database; please report it"

# By extended or primary result code. A quota, or no room for the WAL's index, shows as an I/O error.
_ADVICE = {
    sqlite3.SQLITE_FULL: "free some disk space",
    sqlite3.SQLITE_IOERR_WRITE: _WRITE_REFUSED,
    sqlite3.SQLITE_IOERR_SHMSIZE: _WRITE_REFUSED,
    sqlite3.SQLITE_IOERR: "the disk or its file system failed; see the system's log",
    sqlite3.SQLITE_BUSY: _LOCKED,
    sqlite3.SQLITE_PROTOCOL: _LOCKED,
    sqlite3.SQLITE_READONLY: _READ_ONLY,
    sqlite3.SQLITE_PERM: _READ_ONLY,
    sqlite3.SQLITE_CANTOPEN: "check that its folder exists, its owner and permissions, and the limit on open files",
    sqlite3.SQLITE_CORRUPT: _CORRUPT,
    sqlite3.SQLITE_NOTADB: _CORRUPT,
}
_FILE_ADVICE = {
    errno.ENOSPC: _ADVICE[sqlite3.SQLITE_FULL],
    errno.EDQUOT: _WRITE_REFUSED,
    errno.EFBIG: _WRITE_REFUSED,
    errno.EIO: _ADVICE[sqlite3.SQLITE_IOERR],
    errno.EROFS: _READ_ONLY,
}


def explain_error(error: sqlite3.Error | OSError) -> str:
    """The error's own words in brackets, then the cause and the fix. It follows words such as "cannot use FILE"."""
    if isinstance(error, OSError):
        advice = _FILE_ADVICE.get(
            error.errno or 0, f"check the path, its owner and permissions, or {USE_ADMINISTRATOR}"
        )
        return f"({error.strerror or error}); {advice}"
    code = getattr(error, "sqlite_errorcode", 0)
    advice = _ADVICE.get(code) or _ADVICE.get(code & 0xFF, _BUG)
    return f"({error}); {advice}"


def explain_file_error(error: sqlite3.Error | OSError) -> str:
    """For a step that uses many files: which one, if it is known, and then `explain_error`."""
    file = getattr(error, "filename", None)
    return f"{f' at {file}' if file else ''} {explain_error(error)}"
