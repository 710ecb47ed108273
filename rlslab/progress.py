"""A progress bar for terminals and notebooks."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.console import Console

Progress = Callable[[int, int], None]
"""Called with the work that is done, and all of it."""


def no_progress(done: int, total: int) -> None:
    """The `Progress` that shows nothing."""


@contextmanager
def progress_bar(
    what: str, counted: bool = False, patience: float = 0.4, console: "Console | None" = None
) -> Iterator[Progress]:
    """The bar appears on standard error after `patience` seconds, and never in a pipe."""
    from rich.console import Console

    console = console or Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter):
        yield no_progress
        return
    from rich import progress as bars

    bar = bars.Progress(
        bars.TextColumn(what, markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn() if counted else bars.TaskProgressColumn(),
        bars.TimeRemainingColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
    )
    task, start = bar.add_task(what, total=None), time.monotonic()

    def update(done: int, total: int) -> None:
        bar.update(task, completed=done, total=total)
        if done < total and time.monotonic() - start >= patience:
            bar.start()

    try:
        yield update
    finally:
        if bar.live.is_started:
            bar.stop()


@contextmanager
def chosen_progress(progress: bool | Progress, what: str) -> Iterator[Progress]:
    """For a public function's `progress` argument: a bar, nothing, or the caller's function."""
    if progress is True:
        with progress_bar(what, counted=True) as update:
            yield update
    else:
        yield progress or no_progress
