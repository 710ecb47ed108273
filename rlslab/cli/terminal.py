"""Everything that is written to the terminal. Text is never read as markup."""

import re
import sys
import textwrap
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TextIO

from rich.console import Console
from rich.table import Table
from rich.text import Text

# A name from a file must not move the cursor or recolour the screen.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")
_PATIENCE_SECONDS = 0.4
_PIPE_WIDTH = 1000


def printable(text: str) -> str:
    return _CONTROL.sub("\ufffd", text)


class Screen:
    """A stream of prose and tables. In a pipe no line is folded and no cell is cut."""

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream
        self.is_terminal = stream.isatty()
        width = None if self.is_terminal else _PIPE_WIDTH
        self.console = Console(file=stream, width=width, markup=False, emoji=False, highlight=False)

    def say(self, text: str = "", style: str = "", indent: str = "") -> None:
        """A paragraph. A path is never broken, so that it can be copied."""
        lines = printable(text).split("\n")
        if self.is_terminal:
            folder = textwrap.TextWrapper(
                self.console.width,
                subsequent_indent=indent,
                break_long_words=False,
                break_on_hyphens=False,
            )
            lines = [folder.fill(line) for line in lines]
        self.console.print(Text("\n".join(lines), style), soft_wrap=True)

    def table(self, headings: Sequence[str], rows: Iterable[Sequence[str]], align: str) -> None:
        """`align` has an l or an r for each column. Only columns of text are folded."""
        table = Table(box=None, show_header=any(headings), header_style="dim", padding=(0, 0, 0, 2))
        for heading, side in zip(headings, align, strict=True):
            if side == "l":
                table.add_column(Text(printable(heading)), overflow="fold")
            else:
                table.add_column(Text(printable(heading)), justify="right", no_wrap=True)
        for row in rows:
            table.add_row(*(Text(printable(cell)) for cell in row))
        for line in self.console.render_lines(table, pad=False):
            text = Text.assemble(*((part.text, part.style or "") for part in line))
            text.rstrip()
            self.console.print(text, soft_wrap=True)

    def line(self, text: str) -> None:
        """One line, exactly as given and at once."""
        print(text, file=self.stream, flush=True)


class Terminal:
    """Results go to `out`. Warnings and progress go to `err`, clear of a script's input."""

    def __init__(self) -> None:
        self.out = Screen(sys.stdout)
        self.err = Screen(sys.stderr)

    def warn(self, message: str) -> None:
        self.err.say(message, "yellow")

    @contextmanager
    def progress(self, what: str, counted: bool = False) -> Iterator[Callable[[int, int], None]]:
        """Yields `update(done, total)`. The bar appears only on a terminal, and on long work."""
        if not self.err.is_terminal:
            yield lambda done, total: None
            return
        from rich import progress as bars

        amount = bars.MofNCompleteColumn() if counted else bars.TaskProgressColumn()
        columns = bars.TextColumn(what, markup=False), bars.BarColumn(), amount
        bar = bars.Progress(
            *columns,
            bars.TimeRemainingColumn(),
            console=self.err.console,
            transient=True,
            redirect_stdout=False,
            refresh_per_second=4,
        )
        task, start = bar.add_task(what, total=None), time.monotonic()

        def update(done: int, total: int) -> None:
            bar.update(task, completed=done, total=total)
            if done < total and (counted or time.monotonic() - start > _PATIENCE_SECONDS):
                bar.start()

        try:
            yield update
        finally:
            if bar.live.is_started:
                bar.stop()


class CompileNotice:
    """A callback for `on_compile` that gives two lines, however many kernels a run needs."""

    def __init__(self) -> None:
        self._say: Callable[[str], None] | None = None
        self._start: float | None = None
        self._end = 0.0

    def __call__(self, name: str, seconds: float | None) -> None:
        self._end = time.monotonic()
        if self._say is not None and self._start is None:
            self._start = self._end
            self._say("Compiling kernels for their first use…")

    @contextmanager
    def told_to(self, say: Callable[[str], None]) -> Iterator[None]:
        self._say, self._start = say, None
        try:
            yield
            if self._start is not None:
                say(f"Compiled in {self._end - self._start:.1f} s. Later runs reuse the result.")
        finally:
            self._say = None
