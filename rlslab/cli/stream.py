"""`python -m rlslab stream`: rows in on standard input, an estimate out for each, at once."""

import contextlib
import sys
import time
from collections.abc import Iterable
from typing import Any

from rlslab import kernels
from rlslab.cli.config import compose_spec, make_plugins
from rlslab.cli.overrides import split_argument
from rlslab.cli.stream_clock import ClockWatch
from rlslab.cli.stream_engine import Engine, taken
from rlslab.cli.stream_lines import LineDecoder
from rlslab.cli.stream_output import CsvFormat, JsonFormat
from rlslab.cli.stream_pipes import Pipes
from rlslab.cli.stream_rows import InputRow, RowParser
from rlslab.cli.stream_state import StateFile
from rlslab.data.file import File
from rlslab.data.file_settings import file_path
from rlslab.data.logger_codes import CodeWatch
from rlslab.data.regressors import Regression
from rlslab.data.tables.cells import counted
from rlslab.errors import InputError, RlslabError
from rlslab.estimators.base import Estimator
from rlslab.estimators.rows import Shape
from rlslab.settings import Setting, integer, number

KEYS: dict[str, Setting[Any]] = {
    "state": file_path("a file to save the estimator to, and to resume from if it exists"),
    "save_every": integer(1000, "save after this many rows", at_least=1),
    "save_seconds": number(5.0, "and when unsaved rows are this many seconds old", above=0),
}
_REFUSED = {
    "path": "A stream reads standard input. Leave out data.path, and add `< FILE`.",
    "demean": "data.demean needs the mean of rows that a stream has yet to see. "
    "Leave it out, and let data.intercept=true take up the offset.",
    "holdout": "data.holdout needs the end of the data, which a stream cannot know. Leave it out: "
    "each innovation is already an error of prediction.",
    "sheet": "A stream takes rows of text. Leave out data.sheet.",
    "variable": "A stream takes rows of text. Leave out data.variable.",
}
_BATCH_VALUES = 200_000

_USAGE = """\
usage: python -m rlslab stream data.y=COL [KEY=VALUE ...] < rows

Reads rows of text from standard input as they arrive, and writes an estimate for each at once.
A bad row is reported on standard error and counts as missing.

  tail -n +1 -f log.csv | python -m rlslab stream data.y=speed data.u=volts data.na=1 \\
      lambda=0.99 state=rig.state
"""
_SHARED_KEYS = {
    "estimator": "its name; `python -m rlslab list` shows each with its settings (default: rls)",
    "lambda": "the forgetting factor (default: 1)",
    "p0": "the initial covariance (default: inf, the exact start)",
    "format": "csv, or json for one object a line (default: csv)",
}


def main(argv: list[str]) -> int:
    if {"--help", "-h"} & set(argv):
        print(_help())
        return 0
    stream = Stream(argv)
    kernels.on_compile(_announce_compiling)
    with Pipes() as pipes:
        stream.run(pipes)
    return 128 + pipes.stop if pipes.stop else 0


class Stream:
    """Everything is checked on construction, before a row is read."""

    def __init__(self, argv: list[str]) -> None:
        estimator, data, config = _configure(argv)
        self._model = data.regression()
        codes = CodeWatch(list(self._model.sources), data.missing)
        self._engine = Engine(_prepared(estimator, self._model), self._model, codes, _tell)
        self._save_every, self._save_seconds = config["save_every"], config["save_seconds"]
        self._state = StateFile(config["state"], estimator, data) if config["state"] else None
        form = None
        if self._state:
            self._state.check_writable()
            if self._state.path.exists():
                form = self._state.resume(self._engine)
                held = counted(self._engine.rows, "row")
                _tell(f"Resuming from {self._state.path}, which holds {held}.")
        self._first_row = self._saved_rows = self._tried_rows = self._engine.rows
        self._unsaved_since = 0.0
        self._parser = RowParser(data, form, _tell)
        self._decoder = LineDecoder(data.encoding, self._parser.wanted)
        time_name = " ".join(data.time) or None
        self._clock = ClockWatch(time_name) if time_name else None
        output = JsonFormat if config["format"] == "json" else CsvFormat
        self._output = output(self._engine.names, time_name)

    def run(self, pipes: Pipes) -> None:
        """Until the input ends, the output closes or a signal comes. The state is then saved."""
        block = None
        try:
            while block != b"" and not pipes.is_closed:
                is_last_turn = pipes.stop is not None
                if (block := pipes.read()) is not None:
                    self._consume(block, pipes)
                if is_last_turn:
                    break
                if time.monotonic() - self._unsaved_since >= self._save_seconds:
                    self._try_to_save()
        except RlslabError:
            self._finish()
            raise
        self._finish()
        only_fills_lags = self._state and 0 < self._engine.rows <= self._model.lags
        if block == b"" and not (self._engine.used or self._first_row or only_fills_lags):
            raise InputError("No row of the input is usable. Check the columns and data.missing.")

    def _consume(self, block: bytes, pipes: Pipes) -> None:
        rows: list[InputRow] = []
        try:
            for line in self._decoder.feed(block):
                rows += self._parser.feed(line)
            if not block:
                rows += self._parser.finish()
        finally:
            # The rows before a line that stops the stream still count.
            for batch in self._batches(rows):
                self._estimate(batch, pipes)

    def _batches(self, rows: list[InputRow]) -> Iterable[list[InputRow]]:
        """Rows that are waiting go together, for speed, but never past a point of saving."""
        start = 0
        while start < len(rows):
            size = max(_BATCH_VALUES // len(self._engine.names) ** 2, 1)
            if self._state:
                size = min(size, self._tried_rows + self._save_every - self._engine.rows)
            yield rows[start : start + size]
            start += size

    def _estimate(self, rows: list[InputRow], pipes: Pipes) -> None:
        if self._engine.rows == self._saved_rows:
            self._unsaved_since = time.monotonic()
        if clock := self._clock:
            for warning in (told for row in rows for told in clock.see(row.time, row.line)):
                _tell(f"Warning: {warning}")
        for estimates in self._engine.advance(rows):
            pipes.write(self._output.lines(estimates))
        if self._engine.rows - self._tried_rows >= self._save_every:
            self._try_to_save()

    def _try_to_save(self) -> None:
        """A reader may hold the file for a while, so only the last save must succeed."""
        try:
            self._save()
        except InputError as error:
            if self._tried_rows == self._saved_rows:
                _tell(f"Warning: {error} The stream goes on, and tries again at its next save.")
            self._unsaved_since = time.monotonic()
        self._tried_rows = self._engine.rows

    def _finish(self) -> None:
        self._engine.finish()
        self._save()
        self._summarise()

    def _save(self) -> None:
        if self._state and self._engine.rows > self._saved_rows:
            self._state.save(self._engine, self._parser.form)
            self._saved_rows = self._engine.rows

    def _summarise(self) -> None:
        engine = self._engine
        if read := engine.rows - self._first_row:
            saved = counted(self._saved_rows, "row")
            held = f" {self._state.path} holds {saved}." if self._state else ""
            _tell(f"{counted(read, 'row')} read: {engine.used} used, {engine.bad} bad.{held}")


def _configure(argv: list[str]) -> tuple[Estimator, File, dict[str, Any]]:
    if flags := [item for item in argv if item.startswith("-")]:
        raise InputError(f"stream has no option {flags[0]}. See `python -m rlslab stream --help`.")
    given = dict(map(split_argument, argv))
    if given.get("data", "file") != "file":
        raise InputError(
            f"A stream's data come from standard input. Leave out data={given['data']}."
        )
    if given.get("lambda") == "best":
        raise InputError("lambda=best searches a whole file. Give a number, or estimator=auto.")
    if given.get("format", "csv") not in ("csv", "table", "json"):
        raise InputError(f"format is '{given['format']}', but must be csv or json.")
    # CSV is a stream's plain form, as the table is a run's.
    overrides = ["data=file", *argv, *["format=table"] * (given.get("format") == "csv")]
    spec, config = compose_spec(overrides, {key: item.default for key, item in KEYS.items()})
    config |= {key: item.checked(config[key], key) for key, item in KEYS.items()}
    estimator, data = make_plugins(spec)
    if not isinstance(estimator, Estimator) or not isinstance(data, File):
        raise InputError("A stream's data come from standard input. Leave out the experiment.")
    for key, refusal in _REFUSED.items():
        if data.settings[key]:
            raise InputError(refusal)
    return estimator, data, config


def _prepared(estimator: Estimator, model: Regression) -> Estimator:
    instruments = len(model.instruments) + model.intercept if model.instruments else 0
    prepared = estimator.prepared_for(Shape(model.size, None, instruments), model.offers, model.arx)
    prepared.name_regressors(model.names)
    for name in sorted(model.offers - taken(prepared, model.offers)):
        setting = "noise_var" if name == "noise_cov" else name
        _tell(f"Warning: {estimator.name} does not use data.{setting} here.")
    for remark in prepared.remarks(taken(prepared, model.offers)):
        _tell(f"Note: {remark}")
    return prepared


def _help() -> str:
    data = {f"data.{k}": v for k, v in File.declared().items() if k not in _REFUSED}
    del data["data.sample_time"], data["data.dayfirst"]
    described = dict(_SHARED_KEYS)
    for key, item in (KEYS | data).items():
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
