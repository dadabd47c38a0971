"""The file in which a running collector leaves its HTTP address, so that `idlecast pick` needs no flags."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from idlecast.runtime.folders import write_private

ADDRESS_FILE = "collector.url"


@contextmanager
def advertised(data_dir: Path, url: str) -> Iterator[None]:
    path = data_dir / ADDRESS_FILE
    write_private(path, f"{url}\n".encode(), durable=False)
    try:
        yield
    finally:
        path.unlink(missing_ok=True)


def advertised_url(data_dir: Path) -> str | None:
    try:
        return (data_dir / ADDRESS_FILE).read_text("ascii", "replace").strip() or None
    except (FileNotFoundError, NotADirectoryError):
        return None
