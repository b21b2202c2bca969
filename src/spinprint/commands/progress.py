"""How far a fit has come."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

log = logging.getLogger("spinprint")


@contextmanager
def progress(name: str, total: int, things: str = "voxels") -> Iterator[Callable[[int], None]]:
    """A bar on a terminal. Elsewhere, a line in the log every ten seconds and at the end."""
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    console = Console(stderr=True)
    if console.is_terminal:
        with Progress(console=console) as bar:
            task = bar.add_task(escape(name), total=total)
            yield lambda voxels: bar.advance(task, voxels)
        return
    done, told = 0, time.monotonic()

    def advance(voxels: int) -> None:
        nonlocal done, told
        done += voxels
        if voxels and (done == total or time.monotonic() - told > 10):
            log.info("%s: %d of %d %s (%d%%)", name, done, total, things, 100 * done // total)
            told = time.monotonic()

    yield advance
