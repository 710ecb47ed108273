"""The errors and warnings that users meet. Each message names the cause and the remedy."""

import inspect
import os
import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from typing import NoReturn

from rlslab.keys import in_callers_terms


class RlslabError(Exception):
    """The base class of rlslab's errors. Commands print them without a traceback."""

    def __init__(self, *parts: object) -> None:
        super().__init__(*(in_callers_terms(p) if isinstance(p, str) else p for p in parts))


class InputError(RlslabError, ValueError):
    """A setting, an array or a file that cannot be used."""


class UnknownPluginError(InputError):
    """No plugin has this name, perhaps because its file could not be loaded."""


class DivergenceError(RlslabError, ArithmeticError):
    """An estimator's numbers overflowed. It keeps its last finite state.

    Parameters
    ----------
    message : str
        The likely cause and its remedy.
    step : int
        The step at which it happened, counted from 1. It is kept as the attribute `step`.
    """

    def __init__(self, message: str, step: int = 0) -> None:
        super().__init__(message)
        self.step = step


class DivergenceWarning(RuntimeWarning):
    """Some series of `run_groups` overflowed, and hold NaN from there on. The others continued."""


class WindupWarning(RuntimeWarning):
    """The regressors have stopped varying, so noise can cause large errors in the estimate."""


class UncompiledWarning(UserWarning):
    """A long run of a plugin is slow: its step cannot be compiled, or differs when it is."""


class ResultWarning(UserWarning):
    """A reason to doubt a result, such as a suspicious reading or collinear columns."""


def raise_plugin_error(culprit: str, error: BaseException) -> NoReturn:
    """As one message, which begins with the `culprit`, unless the user wants the traceback."""
    if os.environ.get("HYDRA_FULL_ERROR") == "1":
        raise error
    raise InputError(
        f"{culprit}: {type(error).__name__}: {error}. "
        "Fix the plugin; HYDRA_FULL_ERROR=1 shows the traceback."
    ) from error


def warn_caller(message: str, category: type[Warning] = ResultWarning) -> None:
    """Warn at the user's own line: Python shows a message only once for each line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "rlslab":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, level)


def suggest(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, then lists the choices."""
    choices = list(known)
    folded = {choice.casefold(): choice for choice in choices}
    nearest = get_close_matches(str(name).casefold(), folded, n=1)
    listing = ", ".join(choices[:30]) + (", …" if len(choices) > 30 else "")
    offer = f"Did you mean '{folded[nearest[0]]}'? " if nearest else ""
    return f"{offer}Choose from: {listing}." if choices else "There is none to choose from."
