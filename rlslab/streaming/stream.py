"""A stream: text that arrives in blocks, and an estimate for each of its rows."""

import os
import time
import warnings
from collections.abc import Generator, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain, groupby
from pathlib import Path
from typing import Any

from rlslab.data.file import File
from rlslab.data.file_settings import file_path
from rlslab.errors import InputError, RlslabError
from rlslab.estimators.base import Estimator
from rlslab.job import completed, plugins_of
from rlslab.keys import by_key
from rlslab.models.elapsed import refuse_other_kind
from rlslab.models.model import Model
from rlslab.models.problem import accepted_inputs, prepared
from rlslab.models.structure import Structure
from rlslab.result import RunSpec
from rlslab.runtime.backends.translated import FEWEST_STEPS
from rlslab.runtime.estimates import checked_derive
from rlslab.settings import Setting, integer, number
from rlslab.streaming.lines import LineDecoder
from rlslab.streaming.online import ClockWatch, OnlineFit
from rlslab.streaming.output import Estimate, Estimates, Messages
from rlslab.streaming.rows import InputRows, RowParser
from rlslab.streaming.state import StateFile
from rlslab.text import counted

SAVING: dict[str, Setting[Any]] = {
    "state": file_path("a file to save the estimator to, and to resume from if it exists"),
    "save_every": integer(1000, "save after this many rows", at_least=1),
    "save_seconds": number(5.0, "also save when unsaved rows are this many seconds old", above=0),
}
REFUSED = {
    "path": "A stream reads standard input, or the lines that it is given. Leave out data.path; "
    "in a shell, add `< FILE`.",
    "demean": "data.demean needs the mean of rows that a stream has yet to see. "
    "Leave it out, and set data.intercept=true to estimate the offset instead.",
    "holdout": "data.holdout needs the end of the data, which a stream cannot know. Leave it out: "
    "the innovation column already has each row's error, predicted from the earlier rows.",
    "at_rest": "data.at_rest needs the rows at rest in advance. Fit a file of the first rows with "
    "model=FILE, then continue from it with state=FILE.",
    **dict.fromkeys(
        ("rows", "validation", "validation_y", "validation_u", "validation_x"),
        "A stream uses every row of its input, and cannot validate on other data. Leave out {key}.",
    ),
    "resample": "data.resample interpolates towards later rows, which a stream has yet to see. "
    "Leave it out, and send evenly spaced rows; or use Model.update, which resamples its tables.",
    "sheet": "A stream takes rows of text. Leave out data.sheet.",
    "variable": "A stream takes rows of text. Leave out data.variable.",
}
NO_SMOOTHING = "smooth needs the later rows, which a stream has yet to see. Smooth a file instead."
_BATCH_VALUES = 200_000


def stream(
    lines: Iterable[str] | Iterable[bytes],
    estimator: str | Estimator | None = None,
    *,
    interval: float | None = None,
    derive: Mapping[str, str] | None = None,
    state: str | os.PathLike[str] | None = None,
    save_every: int = 1000,
    save_seconds: float = 5.0,
    **columns: Any,
) -> Iterator[Estimate]:
    """An `Estimate` for each row of text as it arrives, as `python -m rlslab stream` gives.

    A bad row draws a warning and counts as missing.

    Parameters
    ----------
    lines : iterable of str or bytes
        Lines of a table, such as an open file or a serial port.
    estimator : str or Estimator, optional
        A name, or an instance whose settings are used; by default "rls".
    interval : float, optional
        Give each estimate `low` and `high`, which hold the output with this probability.
    derive : dict, optional
        Named expressions of the parameters and `dt`, which follow them in `theta` and `stderr`.
        By default, those of the saved model.
    state : str or path, optional
        A file to save to, and to resume from if it exists. It is also saved when the lines end
        or the iterator is closed. Without `y`, the settings are those of the model in it.
    save_every, save_seconds : number
        Save after this many rows, and when unsaved rows are this old.
    **columns
        The settings of `from_frame`, such as `y`, `u` and `na`, and those of `data=file` that
        say how text is written.

    Examples
    --------
    >>> list(stream(["x,y", "0,1", "1,3"], y="y", x="x"))[-1].theta
    {'const': 1.0, 'x': 2.0}
    """

    def as_block(line: str | bytes) -> bytes:
        if isinstance(line, bytes):
            return line if line.endswith((b"\n", b"\r")) else line + b"\n"
        return as_block(line.encode(columns.get("encoding") or "utf-8"))

    if "smooth" in columns:
        raise InputError(NO_SMOOTHING)
    spec = RunSpec(estimator or "rls", "file", data_settings=columns)
    given = by_key("estimator", spec.estimator_settings) | by_key("data", columns)
    given |= {"estimator": spec.estimator} if estimator else {}
    spec = spec_to_run(
        replace(spec, interval=interval, derive=checked_derive(derive)), state, given
    )
    messages = Messages(warnings.warn, tell=lambda message: None)
    running = Stream(spec, messages, state=state, save_every=save_every, save_seconds=save_seconds)
    blocks = chain(map(as_block, lines), [b""])
    return (estimate for batch in running.estimates(blocks) for estimate in batch)


def spec_to_run(
    spec: RunSpec, state: str | os.PathLike[str] | None, given: Mapping[str, Any]
) -> RunSpec:
    """The spec or, if it names no output, that of the saved model with the `given` keys."""
    if spec.smooth:
        raise InputError(NO_SMOOTHING)
    if spec.value_of("data.path"):
        raise InputError(REFUSED["path"])
    if state and spec.value_of("data.y") is None and Path(state).expanduser().exists():
        return replace(StateFile(state).spec(given), interval=spec.interval, derive=spec.derive)
    return spec


class Stream:
    """Everything is checked on construction, before a row is read."""

    def __init__(self, spec: RunSpec, messages: Messages, **saving: Any) -> None:
        spec, self._messages = completed(spec), messages
        estimator, data = plugins_of(spec)
        assert isinstance(data, File)
        for key, refusal in REFUSED.items():
            if data.settings[key]:
                raise InputError(refusal.format(key=f"data.{key}"))
        state, self._save_every, self._save_seconds = (
            item.checked(saving.get(key, item.default), key) or 0 for key, item in SAVING.items()
        )
        structure, form = data.structure(), None
        estimator = _prepared(estimator, structure, messages)
        model = fresh = Model(estimator, structure, data.sample_time, data.missing)
        self._state = StateFile(str(state)) if state else None
        if self._state:
            self._state.check_writable()
            if self._state.path.exists():
                model, form = self._state.resume(model)
                held = counted(model.rows, "row", thousands="")
                messages.tell(f"Resuming from {self._state.path}, which holds {held}.")
        if model.estimator.looks_ahead() and not model.estimator.steps:
            raise InputError(
                "estimator.passes needs all the rows beforehand. Leave it out, or fit a file with "
                "model=FILE and continue from it with state=FILE."
            )
        model.derive = spec.derive or model.derive
        if data.time and (model.derive or "times" in model.estimator.accepts):
            model.clock = model.clock._replace(columns=tuple(data.time))
        if not model.clock.columns:
            refuse_other_kind(model.estimator, False, None)
        self._model, self._fit = model, OnlineFit(model, messages, spec.interval)
        self._first_row = self._saved_rows = self._tried_rows = model.rows
        self._unsaved_since = 0.0
        model.clock = model.clock._replace(record=data.record or model.clock.record)
        if model.clock.resamples:
            messages.tell(
                "Note: the model was fitted with data.resample, but a stream takes its rows as "
                f"they come. Send complete rows that are {model.clock.step:g} apart."
            )
        self._clock = ClockWatch(model, data.time, messages)
        saved = None if model is fresh else model.structure
        self._parser = RowParser(data, form, messages, model.clock_for(data.time), saved)
        self._decoder = LineDecoder(data.encoding, self._parser.wanted)
        self.time_name = " ".join(data.time) or None

    def estimates(self, blocks: Iterable[bytes | None]) -> Generator[Estimates, None, None]:
        """Those of the rows that each block completes. The state is saved at the end.

        None says that nothing has arrived yet, and an empty block that the input has ended.
        """
        block = None
        try:
            for block in blocks:
                if block is not None:
                    yield from self._consume(block)
                if time.monotonic() - self._unsaved_since >= self._save_seconds:
                    self._try_to_save()
        except (RlslabError, GeneratorExit):
            self._finish()
            raise
        self._finish()
        only_fills_lags = self._state and 0 < self._model.rows <= self._model.structure.lags
        if block == b"" and not (self._fit.used or self._first_row or only_fills_lags):
            raise InputError("No row of the input is usable. Check the columns and data.missing.")

    def _consume(self, block: bytes) -> Iterator[Estimates]:
        parts: list[InputRows] = []
        try:
            parts.extend(self._parser.feed(self._decoder.feed(block)))
            if not block:
                parts.extend(self._parser.finish())
        finally:
            if parts and self._parser.structure is not self._model.structure:
                self._fit.begin_with(self._parser.structure)
            # The rows before a line that stops the stream still count.
            for record in _by_record(InputRows.joined(parts)) if parts else ():
                for batch in self._batches(record):
                    yield from self._estimate(batch)
            self._messages.release()

    def _batches(self, rows: InputRows) -> Iterable[InputRows]:
        """Rows that are waiting go together, for speed, but never past a point of saving."""
        start = 0
        while start < len(rows):
            size = max(_BATCH_VALUES // len(self._fit.names) ** 2, 1)
            # A plugin would be compiled for more, and its bits depend on how the rows arrive.
            size = min(size, FEWEST_STEPS - 1)
            # Which row first knows dt must not depend on how the rows arrive.
            size = 1 if self._fit.awaits_dt else size
            if self._state:
                size = min(size, self._tried_rows + self._save_every - self._model.rows)
            yield rows[start : start + size]
            start += size

    def _estimate(self, rows: InputRows) -> Iterator[Estimates]:
        if self._model.rows == self._saved_rows:
            self._unsaved_since = time.monotonic()
        begins_record = self._fit.begins_record(rows)
        self._clock.see(rows, begins_record)
        for found in self._fit.advance(rows, begins_record):
            yield found if self.time_name else replace(found, time=[""] * len(found.time))
        if self._model.rows - self._tried_rows >= self._save_every:
            self._try_to_save()

    def _try_to_save(self) -> None:
        """A reader may hold the file for a while, so only the last save must succeed."""
        try:
            self._save()
        except InputError as error:
            if self._tried_rows == self._saved_rows:
                self._messages.warn(
                    f"{error} The stream goes on, and tries again at its next save."
                )
            self._unsaved_since = time.monotonic()
        self._tried_rows = self._model.rows

    def _finish(self) -> None:
        self._fit.finish()
        self._save()
        fit = self._fit
        if read := self._model.rows - self._first_row:
            saved = counted(self._saved_rows, "row", thousands="")
            held = f" {self._state.path} holds {saved}." if self._state else ""
            self._messages.tell(
                f"{counted(read, 'row', thousands='')} read: {fit.used} used, {fit.bad} bad.{held}"
            )
            if active := self._model.estimator.active_constraints:
                self._messages.tell(f"Active constraints: {', '.join(map(str, active))}.")

    def _save(self) -> None:
        if self._state and self._model.rows > self._saved_rows:
            self._state.save(self._model, self._parser.form)
            self._saved_rows = self._model.rows


def _by_record(rows: InputRows) -> Iterator[InputRows]:
    """Cut wherever the label changes, so that only a part's first row can begin a record."""
    start = 0
    for _, same in groupby(rows.labels):
        count = len(list(same))
        yield rows[start : start + count]
        start += count


def _prepared(estimator: Estimator, structure: Structure, messages: Messages) -> Estimator:
    fresh = prepared(estimator, structure)
    used = accepted_inputs(fresh, structure.offers)
    settings = {"noise_cov": "noise_var"}
    if structure.reference:
        settings["instruments"] = "reference"
    for name in sorted(structure.offers - used):
        messages.warn(f"{estimator.name} does not use data.{settings.get(name, name)} here.")
    for remark in fresh.remarks(used):
        messages.tell(f"Note: {remark}")
    return fresh
