"""The entry point. Hydra has no subcommands, so the first argument is looked at here."""

import gc
import io
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from importlib import import_module, metadata

from rlslab.cli.terminal import Screen, Terminal
from rlslab.errors import InputError, RlslabError, suggest
from rlslab.keys import messages_with_keys
from rlslab.tracking.address import without_credentials

INTERRUPTED = 130

# Each command's module is imported only when it is called, which keeps the others quick.
_ON_MODELS = ("identify", "predict", "stream", "codegen")
_COMMANDS = (*_ON_MODELS, "report", "reproduce", "check", "ui", "list")


def entry_point() -> int:
    """`main` in a process of its own."""
    # Numba and MLflow make a million objects that live to the end. Searching those for garbage,
    # again and again and then at exit, would take 40% of a short command's time.
    gc.set_threshold(200_000, 50, 100)
    try:
        return main()
    finally:
        gc.freeze()


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        # θ and λ must not stop a terminal that cannot show them.
        sys.stdout.reconfigure(errors="replace")
    try:
        with _terminating_as_interrupt(), messages_with_keys():
            return _dispatch(arguments)
    except RlslabError as error:
        _complain(f"Error: {error}")
    except KeyboardInterrupt:
        _complain("Interrupted. Stored runs are kept, and a sweep resumes from them.")
        return INTERRUPTED
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python would complain again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        if error.errno is None:
            raise
        place = f" at '{error.filename}'" if error.filename else ""
        _complain(f"Error: {error.strerror}{place}. Check the path, its permissions and the disk.")
    return 1


def _dispatch(arguments: list[str]) -> int:
    name, rest = (arguments[0], arguments[1:]) if arguments else ("", [])
    terminal = Terminal()
    if name == "--version":
        terminal.out.line(f"rlslab {metadata.version('rlslab')}")
        return 0
    wants_help = name == "help" or {"-h", "--help"} & set(arguments)
    if wants_help and name != "reproduce":
        module, rest = "usage", arguments
    elif name in _COMMANDS:
        module = "listing" if name == "list" else name
    elif name.isidentifier() and not (rest and rest[0].startswith("=")):
        offer = suggest(name, _COMMANDS)
        raise InputError(f"There is no command '{name}'. {offer} A setting is written key=value.")
    else:
        module, rest = "run", arguments
    # Whatever a plugin or a library prints must not mix with the results.
    with redirect_stdout(sys.stderr):
        return import_module(f"rlslab.cli.commands.{module}").main(rest, terminal)


def _complain(message: str) -> None:
    Screen(sys.stderr).say(without_credentials(message), "red")


@contextmanager
def _terminating_as_interrupt() -> Iterator[None]:
    """`kill` gets the same clean ending as Ctrl-C."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
