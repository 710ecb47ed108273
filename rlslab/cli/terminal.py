"""Everything that is written to the terminal. Text is never read as markup."""

import re
import sys
import textwrap
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

from rich.console import Console
from rich.table import Table as Grid
from rich.text import Text

from rlslab import kernels
from rlslab.progress import Progress, progress_bar
from rlslab.tables import Table

# A name from a file must not move the cursor or recolour the screen.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")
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

    def say(
        self, text: str = "", style: str = "", indent: str = "", is_folded: bool = True
    ) -> None:
        """A paragraph. A path is never broken, so that it can be copied."""
        lines = printable(text).split("\n")
        if self.is_terminal and is_folded:
            folder = textwrap.TextWrapper(
                self.console.width,
                subsequent_indent=indent,
                break_long_words=False,
                break_on_hyphens=False,
            )
            lines = [folder.fill(line) for line in lines]
        self.console.print(Text("\n".join(lines), style), soft_wrap=True)

    def table(self, table: Table, rest: str = " in the report") -> None:
        """Only columns of text are folded. `rest` says where the rows that were cut are."""
        grid = Grid(
            box=None, show_header=table.has_headings, header_style="dim", padding=(0, 0, 0, 2)
        )
        for column in table.columns:
            if column.is_text:
                grid.add_column(Text(printable(column.title)), overflow="fold")
            else:
                grid.add_column(Text(printable(column.title)), justify="right", no_wrap=True)
        for row in table.rows:
            grid.add_row(*(Text(printable(cell.text)) for cell in row))
        for line in self.console.render_lines(grid, pad=False) if table.columns else ():
            text = Text.assemble(*((part.text, part.style or "") for part in line))
            text.rstrip()
            self.console.print(text, soft_wrap=True)
        if table.left_out:
            self.say(f"  and {table.left_out} more{rest}")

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
    def working(self, what: str, counted: bool = False) -> Iterator[Progress]:
        """Long work gets a progress bar, and two lines however many kernels it compiles."""
        times: list[float] = []

        def on_compile(name: str, seconds: float | None) -> None:
            times.append(time.monotonic())
            if len(times) == 1:
                self.err.say("Compiling the numerical code for its first use…")

        patience = 0.0 if counted else 0.4
        with (
            kernels.listening(on_compile),
            progress_bar(what, counted, patience, self.err.console) as update,
        ):
            yield update
        if times:
            self.err.say(f"Compiled in {times[-1] - times[0]:.1f} s. Later runs reuse the result.")
