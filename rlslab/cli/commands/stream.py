"""`stream`: rows in on standard input, and an estimate out for each, at once."""

import contextlib
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from rlslab import kernels
from rlslab.cli.hydra_adapter.command import read_command
from rlslab.cli.terminal import Terminal
from rlslab.data.file import File
from rlslab.errors import InputError
from rlslab.job import set_up
from rlslab.lab.blame import plugins_blamed
from rlslab.lab.request import chosen_settings
from rlslab.settings import Setting
from rlslab.streaming.output import CsvFormat, JsonFormat
from rlslab.streaming.pipes import Pipes
from rlslab.streaming.state import StateFile
from rlslab.streaming.stream import NO_SMOOTHING, REFUSED, SAVING, Stream

_USAGE = """\
usage: python -m rlslab stream data.y=COL [KEY=VALUE ...] < rows
       python -m rlslab stream state=MODEL < rows

Reads rows of text from standard input as they arrive, and writes an estimate for each at once.
A bad row is reported on standard error and counts as missing.

  tail -n +1 -f log.csv | python -m rlslab stream data.y=speed data.u=volts data.na=1 \\
      lambda=0.99 state=rig.state
"""
_SHARED_KEYS = {
    "estimator": "its name; `python -m rlslab list` shows each with its settings (default: rls)",
    "lambda": "the forgetting factor (default: 1)",
    "p0": "the initial covariance (default: inf, the exact start)",
    "interval": "add low and high, a prediction interval of this level, such as 0.95",
    "format": "csv, or json for one object a line (default: csv)",
}


def main(arguments: Sequence[str], terminal: Terminal) -> int:
    if {"--help", "-h"} & set(arguments):
        terminal.out.line(_help())
        return 0
    with plugins_blamed(), kernels.listening(_announce_compiling):
        stream, output = configure(arguments)
        with Pipes() as pipes, contextlib.closing(stream.estimates(pipes.blocks())) as batches:
            for estimates in batches:
                pipes.write(output.lines(estimates))
    return 128 + pipes.stop if pipes.stop else 0


def configure(arguments: Sequence[str]) -> tuple[Stream, CsvFormat | JsonFormat]:
    for argument in arguments:
        if argument.startswith("data=") and argument != "data=file":
            raise InputError(f"A stream reads standard input. Leave out {argument}.")
    keys = {**SAVING, "format": Setting("csv", "", _format)}
    command, _ = read_command(["data=file", *arguments], _tell, keys, takes_names=False)
    planned, settings = command.plans()[0], command.settings
    if command.is_sweep:
        raise InputError("A stream is one run. Leave out the experiment, or hydra.mode=MULTIRUN.")
    if planned.search:
        key = planned.search.key
        raise InputError(f"{key}=best searches a whole file. Give a number, or estimator=auto.")
    if planned.spec.value_of("data.path"):
        raise InputError(REFUSED["path"])
    for key in sorted(command.given.keys() & {"model", "rank_by"}):
        raise InputError(f"A stream has no {key}. It keeps its model in the file that state names.")
    if planned.spec.smooth:
        raise InputError(NO_SMOOTHING)
    state, setup = settings["state"], planned.setup
    if state and planned.spec.value_of("data.y") is None and Path(state).expanduser().exists():
        saved = StateFile(state).spec(chosen_settings(planned.request))
        setup = set_up(replace(saved, interval=planned.spec.interval))
    if setup is None:
        raise InputError(planned.error)
    stream = Stream(setup, _tell, **{key: settings[key] for key in SAVING})
    output = JsonFormat if settings["format"] == "json" else CsvFormat
    return stream, output(stream.names, stream.time_name, setup.spec.interval is not None)


def _format(value: object) -> str:
    # The config's default is "table", whose counterpart in a stream is CSV.
    if value not in ("csv", "json", "table"):
        raise ValueError("csv or json.")
    return str(value)


def _help() -> str:
    data = {f"data.{k}": v for k, v in File.declared().items() if k not in REFUSED}
    del data["data.sample_time"], data["data.dayfirst"]
    described = dict(_SHARED_KEYS)
    for key, item in (SAVING | data).items():
        default = "" if item.default in (None, []) else f" (default: {str(item.default).lower()})"
        described[key] = item.help + default
    return "\n".join([_USAGE, *(f"  {key:<18}{text}" for key, text in described.items())])


def _announce_compiling(name: str, seconds: float | None) -> None:
    if seconds is None:
        _tell(f"Compiling {name}; later runs start at once.")


def _tell(message: str) -> None:
    # Standard error may share a pipe that has closed; the state must still be saved.
    with contextlib.suppress(OSError):
        print(message, file=sys.stderr, flush=True)
