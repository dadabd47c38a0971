"""Result files, which replace an older one only once they are whole."""

import gzip
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from idlecast.runtime.errors import InputError

_GZIP_LEVEL = 1  # the fastest


def check_distinct(inputs: Sequence[Path], outputs: Sequence[Path]) -> None:
    taken = {os.path.realpath(path) for path in inputs if str(path) != "-"}
    for path in outputs:
        if os.path.realpath(path) in taken and not path.is_char_device():
            raise InputError(f"{path} is named twice, and would be overwritten; choose another file for the output")
        taken.add(os.path.realpath(path))


@contextmanager
def _open_for_writing(path: Path, named: Path) -> Iterator[Any]:
    """`named` is the path that the user gave."""
    try:
        file = path.open("wb")
    except OSError as error:
        raise InputError(f"cannot write {named} ({error.strerror}); choose another place") from None
    with file:
        if named.suffix == ".gz":
            with gzip.GzipFile(filename="", mode="wb", compresslevel=_GZIP_LEVEL, fileobj=file) as compressed:
                yield compressed
        else:
            yield file


@contextmanager
def output_file(path: Path) -> Iterator[Any]:
    """A binary stream, gzipped if the name ends in .gz. A pipe, a device and `-` are written directly."""
    if str(path) == "-":
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    if path.exists() and not path.is_file():
        with _open_for_writing(path, named=path) as stream:
            yield stream
        return
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{target.name}.{os.getpid()}.part")
    try:
        with _open_for_writing(temporary, named=path) as stream:
            yield stream
        temporary.replace(target)
    finally:
        with suppress(OSError):  # it was renamed, or could never be made
            temporary.unlink()
