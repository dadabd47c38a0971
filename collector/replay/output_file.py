"""Result files, which replace an older one only once they are whole."""

import gzip
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from idlecast.runtime.errors import InputError


def check_distinct(inputs: Sequence[Path], outputs: Sequence[Path]) -> None:
    taken = {os.path.realpath(path) for path in inputs if str(path) != "-"}
    for path in outputs:
        if os.path.realpath(path) in taken and not path.is_char_device():
            raise InputError(f"{path} is named twice, and would be overwritten; choose another file for the output")
        taken.add(os.path.realpath(path))


@contextmanager
def output_file(path: Path) -> Iterator[Any]:
    """A binary stream, gzipped if the name ends in .gz. A pipe, a device and `-` are written directly."""
    if str(path) == "-":
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    direct = path.exists() and not path.is_file()
    target = path if direct else Path(os.path.realpath(path))
    draft = target if direct else target.with_name(f".{target.name}.{os.getpid()}.part")
    try:
        file = draft.open("wb")
    except OSError as error:
        raise InputError(f"cannot write {path} ({error.strerror}); choose another place") from None
    try:
        with file, gzip.GzipFile("", "wb", 1, file) if path.suffix == ".gz" else nullcontext(file) as stream:
            yield stream
        if not direct:
            draft.replace(target)
    finally:
        if not direct:
            draft.unlink(missing_ok=True)
