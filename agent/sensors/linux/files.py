"""Reads the kernel's small files, which may vanish at any moment.

Paths are strings and the calls are `os`'s own: `Path.read_text` costs several times as much, at every sample.
"""

import os

_CHUNK_BYTES = 16384


def read_text(path: str) -> str:
    """Without surrounding white space. Empty if the file is gone or may not be read."""
    chunks = []
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            while chunk := os.read(descriptor, _CHUNK_BYTES):
                chunks.append(chunk)
        finally:
            os.close(descriptor)
    except OSError:
        return ""
    return b"".join(chunks).decode(errors="replace").strip()


def read_fields(path: str, separator: str) -> dict[str, str]:
    """A file with one key and its value on each line."""
    lines = (line.partition(separator) for line in read_text(path).splitlines())
    return {key: value.strip() for key, found, value in lines if found}


def list_folder(path: str) -> list[str]:
    try:
        return os.listdir(path)  # noqa: PTH208
    except OSError:
        return []


def link_target(path: str) -> str:
    try:
        return os.readlink(path)  # noqa: PTH115
    except OSError:
        return ""
