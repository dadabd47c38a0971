"""Keeps root safe in a data folder that belongs to another user, such as a service's.

That user can replace any file there with a link, at any moment. No check of a path can rule that out, least of all for
SQLite, which opens a database and its journals by name. So a command takes on the owner's rights while it uses the
folder: a link then leads only where the owner could go anyway, and new files are the owner's from the start.
"""

import os
import stat
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import cache
from importlib import import_module
from pathlib import Path

import click

from idlecast.runtime.errors import Failure
from idlecast.runtime.service_access import installation_paths, why_unreadable
from idlecast.runtime.system import SYSTEM_CONFIG_DIR

# What commands import on first use. The owner may be unable to read root's own installation.
_LATE_IMPORTS = (
    *(f"encodings.{codec}" for codec in ("ascii", "cp437", "idna", "latin_1", "utf_8_sig")),
    "fcntl",
    "getpass",
    "idlecast.collector.broker.certificates",
)


def _is_open_to_lesser_user(folder: Path) -> bool:
    if not folder.is_dir():
        return False
    if sys.platform == "win32":
        return folder.absolute().is_relative_to(SYSTEM_CONFIG_DIR)
    status = folder.stat()
    return os.geteuid() == 0 and (status.st_uid != 0 or bool(status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)))


def _links_in(folder: Path) -> list[Path]:
    """A hard link gains the owner nothing if the file is theirs, or if all its names are in this folder."""
    entries = {}
    for path in folder.iterdir():
        with suppress(FileNotFoundError, PermissionError):  # a running service's draft, or closed to a Windows user
            entries[path] = path.lstat()
    owner = folder.stat().st_uid
    names_here = Counter(status.st_ino for status in entries.values())
    links = []
    for path, status in entries.items():
        has_names_elsewhere = stat.S_ISREG(status.st_mode) and status.st_nlink > names_here[status.st_ino]
        if sys.platform == "win32":  # which has junctions too, and no owner in `stat`
            is_link = bool(status.st_file_attributes & stat.FILE_ATTRIBUTE_REPARSE_POINT) or has_names_elsewhere
        else:
            is_link = stat.S_ISLNK(status.st_mode) or (has_names_elsewhere and (status.st_uid != owner or owner == 0))
        if is_link:
            links.append(path)
    return sorted(links)


def refuse_links(folder: Path) -> None:
    """All the protection there is for a command that must keep its rights."""
    if _is_open_to_lesser_user(folder) and (links := _links_in(folder)):
        raise Failure(
            f"{links[0]} is a link, in a folder that another user can write, so it is not followed; remove it or, "
            "if it is yours, run the command as the folder's owner"
        )


def _owners_above(path: Path) -> set[int]:
    return {parent.stat().st_uid for parent in path.absolute().parents if parent.exists()}


@cache  # a command may enter the folder more than once
def _warn_of_staying_root(folder: Path) -> None:
    click.echo(
        f"warning: the owner of {folder} cannot reach it by this path, so this runs as root; if a container uses "
        "the folder, it is safer to run the command in there",
        err=True,
    )


if sys.platform != "win32":

    def _groups_of(user_id: int, folder: Path) -> list[int]:
        """The primary one comes first. A container's user may have no account here."""
        import pwd

        try:
            account = pwd.getpwuid(user_id)
        except KeyError:
            return [folder.stat().st_gid]
        return [account.pw_gid, *os.getgrouplist(account.pw_name, account.pw_gid)]

    @contextmanager
    def _as_user(user_id: int, groups: list[int]) -> Iterator[None]:
        most_groups = os.sysconf("SC_NGROUPS_MAX")  # macOS lists more than it accepts
        own_groups = os.getgroups()
        own_group = os.getegid()
        with ExitStack() as back:
            os.setgroups(groups[:most_groups])
            back.callback(os.setgroups, own_groups[:most_groups])
            os.setegid(groups[0])
            back.callback(os.setegid, own_group)
            os.seteuid(user_id)
            back.callback(os.seteuid, 0)
            yield

    def _become_owner(stack: ExitStack, folder: Path) -> None:
        owner = folder.stat().st_uid
        if owner == 0:
            return
        if why_unreadable(installation_paths(), hidden=[]):
            for module in _LATE_IMPORTS:
                with suppress(ModuleNotFoundError):  # no server extra
                    import_module(module)
        could_bar_the_way = owner in _owners_above(folder)
        try:
            stack.enter_context(_as_user(owner, _groups_of(owner, folder)))
            folder.stat()
        except OSError:
            if could_bar_the_way:
                raise
            stack.close()
            _warn_of_staying_root(folder)


@contextmanager
def as_owner(folder: Path) -> Iterator[None]:
    """Only root changes its rights. That holds for the whole process, and for any child that it starts."""
    refuse_links(folder)
    with ExitStack() as stack:
        if sys.platform != "win32" and _is_open_to_lesser_user(folder):
            _become_owner(stack, folder)
        yield


def as_owner_if_theirs(folder: Path, path: Path) -> AbstractContextManager[None]:
    """For a file that the caller names, such as a backup. It too may lie where the owner of `folder` can swap it."""
    is_theirs = _is_open_to_lesser_user(folder) and folder.stat().st_uid in _owners_above(path)
    return as_owner(folder) if is_theirs else nullcontext()


def continue_as_owner(folder: Path) -> None:
    """`as_owner`, until the running command ends."""
    click.get_current_context().with_resource(as_owner(folder))
