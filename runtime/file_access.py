"""Who may use a settings file, in terms that still hold on a machine where the service has another user id."""

import os
import stat
import sys
from pathlib import Path

import msgspec

from idlecast.runtime.folders import write_with_access

_ROOT_ID = 0


class FileAccess(msgspec.Struct, frozen=True):
    """The service's user and group are those of the data folder. The default suits a file that may hold a password."""

    mode: int = 0o600
    has_services_user: bool = True
    has_services_group: bool = True


def access_of(file: os.stat_result, data_folder: Path) -> FileAccess:
    if sys.platform == "win32":  # where modes mean nothing
        return FileAccess()
    folder = data_folder.stat()
    return FileAccess(stat.S_IMODE(file.st_mode), file.st_uid == folder.st_uid, file.st_gid == folder.st_gid)


def write_as_before(path: Path, content: bytes, access: FileAccess, data_folder: Path) -> None:
    """Any other user or group becomes the caller's. Such a group gets only the rights that everyone has."""
    folder = data_folder.stat()
    mode = access.mode & 0o664
    if not access.has_services_group:
        mode = mode & ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    user_id = folder.st_uid if access.has_services_user else _ROOT_ID
    group_id = folder.st_gid if access.has_services_group else _ROOT_ID
    write_with_access(path, content, mode, (user_id, group_id))
