"""Reasons not to trust the model that `identify` has chosen, best though it is."""

from collections.abc import Iterator

import numpy as np

from rlslab.analysis.regressors import excites
from rlslab.models.log import Log
from rlslab.report.model_summary import fit_of_whole, main_score
from rlslab.report.text import counted
from rlslab.result import Note, Result
from rlslab.runtime.rows import ArxOrders

POOR_FIT = 50.0
"""In percent. Below it, the error is more than half of the output's standard deviation."""
# An input that cannot tell these many lags apart has at most two frequencies.
_PROBING_ORDERS = ArxOrders(0, (6,), (0,))
_SPIKE = 10
_FEWEST_SCORED = 10


def cautions(result: Result, log: Log) -> Iterator[Note]:
    yield from _poor_fit(result)
    held_out = result.paired_errors.get("holdout_prediction_error")
    if held_out is not None and (scored := int((~np.isnan(held_out)).sum())) < _FEWEST_SCORED:
        yield Note(
            "few_rows",
            f"The fit was measured on only {counted(scored, 'row')}, so it says little about the "
            "model. Hold out more rows, or give a longer validation record.",
        )
    inputs = result.model.structure.u
    for name in () if log.at_rest else inputs:
        if not excites(log.columns[name][: log.fitted, None], _PROBING_ORDERS):
            yield Note(
                "poor_input",
                f"The input '{name}' has only one or two frequencies. The model may fit there, "
                "but its delay, gain and time constants are arbitrary. Record a richer input, "
                "such as a random binary one.",
            )
    if inputs and result.model.dynamics.time_constants.max(initial=0) > log.fitted:
        yield Note(
            "slow_mode",
            "The slowest time constant is longer than the log, so it and the gain mean little. "
            "Either the plant integrates its input, or the output drifts for another reason.",
        )
    response, error = (result.diagnostics.get(f"step_response{end}") for end in ("", "_stderr"))
    if len(inputs) > 1 and response is not None and error is not None:
        for column in np.flatnonzero((abs(response) <= 4 * error).all(axis=0)):
            message = f"The input '{inputs[column]}' has no clear effect on the output."
            yield Note("idle_input", f"{message} Its delay means nothing; try without it.")


def _poor_fit(result: Result) -> Iterator[Note]:
    score = main_score(result)
    if score is None or max(score.fit or 0, fit_of_whole(result, score) or 0) >= POOR_FIT:
        return
    causes = "The output may be mostly noise, or depend on a column that is not in the model."
    if result.model.structure.u:
        causes = (
            "Another input or a disturbance may drive the output, the plant may have changed, or "
            "the input may vary too little."
        )
    squares = result.errors[~np.isnan(result.errors)]
    spikes = squares[squares > _SPIKE**2 * np.median(squares)] if len(squares) else squares
    if spikes.sum() > squares.sum() / 2 and len(spikes) < len(squares) / 20:
        causes = (
            f"Spikes in {len(spikes):,} fitted rows make up {spikes.sum() / squares.sum():.0%} of "
            "the squared error. If they are bad readings, leave those cells blank."
        )
    fit = "diverges" if score.fit is None else f"has a fit of only {score.fit:.0f}%"
    rows = score.words.partition(";")[0]
    yield Note("poor_fit", f"Nothing fits well: the best model {fit} in {rows}. {causes}")
