"""`stream`: rows in on standard input, and an estimate out for each, at once."""

import contextlib
import sys
from collections.abc import Sequence

from rlslab import kernels
from rlslab.cli.hydra_adapter.command import read_command
from rlslab.cli.terminal import Terminal
from rlslab.errors import InputError
from rlslab.lab.plan import chosen_settings
from rlslab.lab.plugin_errors import plugin_errors_named
from rlslab.lab.search import search_grid
from rlslab.settings import Setting
from rlslab.streaming.output import CsvFormat, JsonFormat, Messages
from rlslab.streaming.pipes import Pipes
from rlslab.streaming.stream import SAVING, Stream, spec_to_run


def main(arguments: Sequence[str], terminal: Terminal) -> int:
    with plugin_errors_named(), kernels.listening(_announce_compiling):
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
    plan, settings = command.plans[0], command.settings
    if command.is_sweep:
        raise InputError("A stream is one run. Leave out the experiment, or hydra.mode=MULTIRUN.")
    if grid := search_grid(plan.spec):
        raise InputError(
            f"{grid.key}=best searches a whole file. Give a number, or estimator=auto."
        )
    if key := min(command.given.keys() & {"model", "rank_by"}, default=None):
        raise InputError(f"A stream has no {key}. It keeps its model in the file that state names.")
    if "residual" in command.given:
        raise InputError("A stream prints each innovation, and has no residual. Leave it out.")
    if plan.spec.metrics:
        raise InputError("A stream has no metrics, which score a whole run. Leave that key out.")
    spec = spec_to_run(plan.spec, settings["state"], chosen_settings(plan))
    messages = Messages(lambda warning: _tell(f"Warning: {warning}"), _tell)
    stream = Stream(spec, messages, **{key: settings[key] for key in SAVING})
    output = JsonFormat if settings["format"] == "json" else CsvFormat
    return stream, output(stream.time_name, spec.interval is not None)


def _format(value: object) -> str:
    # The config's default is "table", whose counterpart in a stream is CSV.
    if value not in ("csv", "json", "table"):
        raise ValueError("csv or json.")
    return str(value)


def _announce_compiling(name: str, seconds: float | None) -> None:
    if seconds is None:
        _tell(f"Compiling {name}; later runs start at once.")


def _tell(message: str) -> None:
    # Standard error may share a pipe that has closed; the state must still be saved.
    with contextlib.suppress(OSError):
        print(message, file=sys.stderr, flush=True)
