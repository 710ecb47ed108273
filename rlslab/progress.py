"""A progress bar for terminals and notebooks."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import rich.progress
    from rich.console import Console

Progress = Callable[[int, int], None]
"""Called with the work that is done, and all of it."""


def no_progress(done: int, total: int) -> None:
    """The `Progress` that shows nothing."""


def in_stages(progress: Progress) -> tuple[Progress, Progress]:
    """For the same work done twice, so that each time counts for half."""
    return (
        lambda done, total: progress(done // 2, total),
        lambda done, total: progress((total + done) // 2, total),
    )


class Bar:
    """A `Progress` that is shown, after `patience` seconds."""

    def __init__(self, bar: "rich.progress.Progress", patience: float) -> None:
        self._bar, self._task = bar, bar.add_task("", total=None)
        self._due, self._reached = time.monotonic() + patience, 0.0

    def __call__(self, done: int, total: int) -> None:
        self.partly(done, total)

    def partly(self, done: float, total: int) -> None:
        """With the shares of the items that are under way. Any thread may call it."""
        self._reached = max(self._reached, done)
        self._bar.update(self._task, completed=self._reached, total=total)
        if done < total and time.monotonic() >= self._due:
            self._bar.start()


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
        bars.TaskProgressColumn(),
        *([bars.MofNCompleteColumn()] if counted else []),
        bars.TimeRemainingColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
    )
    try:
        yield Bar(bar, patience)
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
