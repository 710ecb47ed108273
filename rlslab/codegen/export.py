"""Writing a model's C into a folder, with its check and its self-test."""

import functools
import hashlib
import math
import os
import re
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from rlslab.codegen.c_text import PRECISIONS, Words
from rlslab.codegen.check import Check, Log, NoCompiler, checked, refuse_useless, selftest
from rlslab.codegen.learning import LEARNERS, Learning
from rlslab.codegen.program import Program
from rlslab.data.file import File
from rlslab.data.file_reading import read_for_model
from rlslab.data.frame import table_source
from rlslab.errors import InputError
from rlslab.models.model import Model
from rlslab.settings import Setting, choice, flag, to_float
from rlslab.tables import Summary, Table
from rlslab.text import listed, shortened

_LONGEST_NAME = 40
# NAME.h would hide one of these, wherever its folder is searched first.
_STANDARD_HEADERS = (
    "assert complex ctype errno features fenv float inttypes iso646 limits locale math setjmp "
    "signal stdarg stdbool stddef stdint stdio stdlib string tgmath time wchar wctype"
)
_SIGNATURE = "/* Written by rlslab, which replaces this file only if it is unchanged ({}). */\n"


def _name(value: Any) -> str:
    is_word = isinstance(value, str) and re.fullmatch("[A-Za-z][A-Za-z0-9_]*", value)
    if not is_word or len(value) > _LONGEST_NAME or value.lower() in _STANDARD_HEADERS.split():
        raise ValueError(
            f"a name for C, such as {name_from(str(value))}: a letter, then letters, digits and _, "
            f"{_LONGEST_NAME} at most, and not the name of a standard header."
        )
    return value


def _limit(value: Any) -> float:
    if not to_float(value) > 1:
        raise ValueError("a number above 1, or inf for no limit.")
    return to_float(value)


OPTIONS: dict[str, Setting[Any]] = {
    "name": Setting(None, "of the files, and the start of every name in them", _name),
    "precision": choice("single", "float or double", tuple(PRECISIONS)),
    "learn": flag(True, "false exports any model for prediction only"),
    "windup_limit": Setting(None, "by default the model's own, or 100; inf for none", _limit),
}


def name_from(text: str) -> str:
    word = Words().new(text)
    return f"{word}_model" if word in _STANDARD_HEADERS.split() else word


@dataclass(frozen=True, repr=False)
class Export:
    """What `Model.to_c` has written and found. Print it for a summary.

    Attributes
    ----------
    files : tuple of Path
        The header, the source and, given a log, the self-test.
    state_size : int
        In bytes.
    learns : bool
        False if the C only predicts.
    check : Check or None
        The replays `double`, `rounded` and `single`; None without a log or a compiler.
    passed : bool or None
        Whether the exported precision is enough; None if it is unchecked.
    verdict : str
        One sentence on the check.
    """

    files: tuple[Path, ...]
    state_size: int
    learns: bool
    check: Check | None
    passed: bool | None
    verdict: str
    account: str
    """What the C does, and the size of its state."""

    def __repr__(self) -> str:
        heading = f"Wrote {listed([str(file) for file in self.files])}.\n{self.account}"
        return Summary(heading, self.check.table if self.check else Table(), self.verdict).as_text()


def export(model: Model, folder: str | os.PathLike[str], log: Any = None, **given: Any) -> Export:
    """`given` has the `OPTIONS`. `log` is a table, or a `File` that names some."""
    options: list[Any] = [one.checked(given[key], key) for key, one in OPTIONS.items()]
    name, precision, learn, limit = options
    name = name or "model"
    _refuse_unexportable(model)
    structure = replace(model.structure, instruments=(), reference=None)
    learning = Learning.of(model.estimator, structure, learn, limit)

    @functools.cache
    def program_in(precision: str) -> Program:
        return Program(model, structure, learning, name, PRECISIONS[precision])

    program, folder = program_in(precision), Path(folder).expanduser()
    texts: dict[Path, str | None] = {
        folder / f"{name}.h": program.render("header.h"),
        folder / f"{name}.c": program.render("source.c"),
        (test := folder / f"{name}_selftest.c"): None,
    }
    _refuse_foreign([path for path in texts if path != test or log is not None])
    check, verdict = None, "The files are unchecked, since no log was given to replay."
    if log is not None:
        data = log if isinstance(log, File) else table_source(log)
        data = data.replace(missing=[*model.missing, *data.missing])
        records = read_for_model(data, model, list(structure.sources))
        values = np.column_stack([records.columns[column] for column in structure.sources])
        if np.iscomplexobj(values):
            raise InputError(f"{records.title} has complex numbers. The C takes real ones only.")
        rows = Log(model, structure, learning, values, records.starts)
        refuse_useless(rows, records.title)
        texts[test] = selftest(rows, program)
        try:
            check = checked(rows, program_in, precision)
            verdict = check.verdict
        except NoCompiler as cause:
            verdict = (
                f"The files are unchecked, since {cause}. Install gcc or clang, or name a "
                "compiler for this computer in the variable CC."
            )
    files, passed = _write(folder, texts), check.passes(precision) if check else None
    size, learns = program.state_size, bool(learning.recursion)
    account = f"{_account(learning, learn)} Its state takes {size:,} bytes."
    return Export(files, size, learns, check, passed, verdict, account)


def _refuse_unexportable(model: Model) -> None:
    if not model.estimator.steps:
        raise InputError("The model has taken too few rows to fill its lags. Update it first.")
    if np.iscomplexobj(model.estimator.theta) or np.iscomplexobj(model.recent):
        raise InputError(
            "The model is complex, and the C takes real numbers only. Fit the real and imaginary "
            "parts as real columns."
        )
    if not np.isfinite(model.estimator.theta).all():
        raise InputError("The model's parameters are not all finite. Fit it on more rows.")


def _account(learning: Learning, was_asked: bool) -> str:
    name = shortened(learning.estimator.name or "a plugin", 60)
    if not learning.recursion:
        if name == "rpem":
            name += f" with structure={learning.estimator.settings['structure']}"
        cause = f": it learns with {LEARNERS}, and this model is from {name}" if was_asked else ""
        return f"The C is for prediction only{cause}."
    account = f"The C goes on learning with {name}"
    account += f" at λ = {learning.lam:g}" if learning.forgets else ""
    if learning.limit < math.inf:
        account += f", with a windup limit of {learning.limit:g}"
    return f"{account}."


def _signed(text: str) -> str:
    return _SIGNATURE.format(hashlib.sha256(text.encode()).hexdigest()[:8]) + text


def _is_ours(path: Path) -> bool:
    """Other line ends, as version control may give it, are no change."""
    text = path.read_text("utf-8", "replace") if path.is_file() else ""
    return text == _signed(text.partition("\n")[2])


def _refuse_foreign(paths: list[Path]) -> None:
    for path in paths:
        if os.path.lexists(path) and not _is_ours(path):
            raise InputError(
                f"'{path}' exists, and rlslab did not write it as it is now. Move it away, or "
                "choose another name or folder."
            )


def _write(folder: Path, texts: dict[Path, str | None]) -> tuple[Path, ...]:
    """All are drafted before any is replaced. One without a text would be out of date."""
    written = {path: text for path, text in texts.items() if text}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".") as drafts:
            for path, text in written.items():
                Path(drafts, path.name).write_text(_signed(text), "utf-8", newline="\n")
            for path in texts:
                if path in written:
                    Path(drafts, path.name).replace(path)
                elif _is_ours(path):
                    path.unlink()
    except OSError as error:
        raise InputError(
            f"Cannot write to the folder '{folder}': {error.strerror}. Name a writable one."
        ) from None
    return tuple(written)
