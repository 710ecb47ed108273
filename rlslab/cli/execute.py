"""Compute one run, and turn whatever stops it into a message."""

import os
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from rlslab import kernels, registry, runner
from rlslab.cli.terminal import CompileNotice
from rlslab.errors import InputError, RlslabError, WindupWarning
from rlslab.result import Result, RunSpec
from rlslab.tracking.provenance import provenance_of
from rlslab.tracking.record import Record


def compute(planned: Record, say: Callable[[str], None], **options: Any) -> Record:
    """The record with its numbers. `options` go to `runner.run`; `say` hears of compiling."""
    spec = planned.result.spec
    with plugins_blamed(spec), announcing_compilation(say), warnings.catch_warnings():
        # The result's notes say it better.
        warnings.simplefilter("ignore", WindupWarning)
        job = runner.prepare(spec)
        before, now = planned.provenance, provenance_of(job)
        if (now.data_files, now.plugin_sources) != (before.data_files, before.plugin_sources):
            raise InputError(
                "A data file or a plugin changed while the command was running. "
                "Run it again, on a copy if the file is still being written."
            )
        return replace(planned, result=runner.run(job, **options), provenance=now)


def compute_or_fail(planned: Record, say: Callable[[str], None], threads: int | None) -> Record:
    """For a sweep, in which a run that fails must not stop the others."""
    try:
        return compute(planned, say, threads=threads)
    except RlslabError as error:
        return failed(planned, str(error))
    except Exception as error:
        return failed(planned, f"{type(error).__name__}: {error}")


def failed(record: Record, message: str) -> Record:
    return replace(record, result=Result(record.result.spec, "failed", message))


@contextmanager
def announcing_compilation(say: Callable[[str], None]) -> Iterator[None]:
    with _compile_notice().told_to(say):
        yield


@contextmanager
def plugins_blamed(spec: RunSpec | None = None) -> Iterator[None]:
    """An exception from a user's plugin as a message that names it and the line."""
    try:
        yield
    except RlslabError:
        raise
    except MemoryError:
        raise InputError("The run ran out of memory. Use fewer parameters or rows.") from None
    except (Exception, SystemExit) as error:
        blame = _blame(error, spec)
        if blame is None or os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        raise InputError(
            f"{blame}: {type(error).__name__}: {error}. "
            "Mend the plugin; HYDRA_FULL_ERROR=1 shows the traceback."
        ) from error


def _blame(error: BaseException, spec: RunSpec | None) -> str | None:
    theirs = {
        f"{kind} plugin '{name}'": registry.source_file(plugin)
        for kind in ("estimator", "data")
        for name, plugin in registry.plugins(kind).items()
        if not plugin.__module__.startswith("rlslab.")
        and (spec is None or name == getattr(spec, kind))
    }
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        for title, file in theirs.items():
            if file == Path(frame.filename):
                return f"The {title} failed in {file.name}, line {frame.lineno}"
    # rlslab may also trip later, over something that a plugin returned.
    return f"The {' or the '.join(theirs)} failed" if theirs and spec else None


@cache
def _compile_notice() -> CompileNotice:
    notice = CompileNotice()
    kernels.on_compile(notice)
    return notice
