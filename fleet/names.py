"""The rules for the names and tags that an operator gives to hosts."""

import re
from collections.abc import Iterable

from idlecast.protocol.standing import MAX_NAME_LENGTH, MAX_TAGS, TAG_PATTERN
from idlecast.runtime.errors import InputError

_LABEL = "[A-Za-z0-9]([A-Za-z0-9_-]*[A-Za-z0-9])?"
_HOST_NAME = re.compile(rf"{_LABEL}(\.{_LABEL})*")
_RESERVED_BY_SLURM = ("all", "default")


def check_name(name: str) -> str:
    """A name must do as a host name and as a Slurm node's name."""
    if len(name) > MAX_NAME_LENGTH or not _HOST_NAME.fullmatch(name):
        raise InputError(
            f"{name[:80]!r} is not a host name; use at most {MAX_NAME_LENGTH} of A-Z, a-z, 0-9, '-', '_' and '.', "
            "with a letter or digit at each end, such as lab-07"
        )
    if re.fullmatch("[0-9.]+", name):
        raise InputError(f"the name {name!r} would be taken for an IP address; put a letter in it")
    if name.lower() in _RESERVED_BY_SLURM:
        raise InputError(f"the name {name!r} has a meaning of its own in Slurm; choose another")
    return name


def check_tags(tags: Iterable[str]) -> tuple[str, ...]:
    """The tags in lower case, sorted, each once. A string is one tag."""
    given = [tags] if isinstance(tags, str) else list(tags)
    for tag in given:
        if not (isinstance(tag, str) and tag.isascii() and re.fullmatch(TAG_PATTERN, tag.lower())):
            raise InputError(
                f"{str(tag)[:80]!r} is not a tag; use at most 63 of a-z, 0-9 and . _ : = -, starting with a letter "
                "or digit, and give each tag by itself"
            )
    distinct = tuple(sorted({tag.lower() for tag in given}))
    if len(distinct) > MAX_TAGS:
        raise InputError(f"{len(distinct)} tags are too many; give at most {MAX_TAGS}")
    return distinct
