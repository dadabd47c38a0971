"""Progress on standard error: a bar on a terminal, and a line now and then in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn

LOG_EVERY_S = 10
_LOG_BAR_CHARS = 20


@contextmanager
def progress(title: str) -> Iterator[Callable[[float], None]]:
    """Gives a function to call with the share that is done."""
    console = Console(stderr=True, soft_wrap=True)
    if console.is_interactive:
        columns = (*Progress.get_default_columns(), TimeElapsedColumn())
        with Progress(*columns, console=console, transient=True, refresh_per_second=4, redirect_stdout=False) as bar:
            task = bar.add_task(title, total=1)
            yield lambda share: bar.update(task, completed=share)
        return
    due_s = time.monotonic() + LOG_EVERY_S

    def log(share: float) -> None:
        nonlocal due_s
        if time.monotonic() >= due_s:
            due_s = time.monotonic() + LOG_EVERY_S
            filled = "#" * round(_LOG_BAR_CHARS * share)
            print(f"{title} [{filled.ljust(_LOG_BAR_CHARS, '-')}] {share:.0%}", file=sys.stderr)

    yield log
