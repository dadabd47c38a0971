"""Amounts of memory as people write them. Units are powers of 1,024, as in Slurm and systemd."""

import re

from idlecast.runtime.errors import InputError

_UNIT_BYTES = {"k": 2**10, "m": 2**20, "g": 2**30, "t": 2**40}
_SIZE = re.compile(r"([0-9]{1,18}(?:\.[0-9]{1,9})?) ?(?:([kmgt])(?:i?b)?|b)", re.IGNORECASE | re.ASCII)


def parse_size(text: str) -> int:
    """Bytes. A bare number is refused: Slurm would read it as MiB, and systemd as bytes."""
    if text.strip() == "0":
        return 0
    match = _SIZE.fullmatch(text.strip())
    if match is None:
        raise InputError(f"{text[:40]!r} is not an amount of memory; write a number and a unit, such as 512M or 8G")
    number, unit = match.groups()
    return round(float(number) * (_UNIT_BYTES[unit.lower()] if unit else 1))


def format_size(size_bytes: int) -> str:
    if size_bytes < _UNIT_BYTES["g"]:
        return f"{size_bytes // _UNIT_BYTES['m']}M"
    return f"{size_bytes / _UNIT_BYTES['g']:.1f}G".replace(".0G", "G")
