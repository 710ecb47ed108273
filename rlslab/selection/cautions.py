"""How well a model fits, and reasons not to trust the one that `identify` has chosen."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rlslab.analysis.regressors import excites
from rlslab.inputs.rows import ArxOrders
from rlslab.models.columns import MeasuredColumns
from rlslab.result import Note, Result
from rlslab.result_types import StepResponse
from rlslab.selection.choice import Choice
from rlslab.selection.plants import ABOUT_AS_GOOD, Plant
from rlslab.selection.search_space import SearchSpace
from rlslab.text import counted, listed, number

POOR_FIT = 50.0
"""In percent. Below it, the error is more than half of the output's standard deviation."""
# An input that cannot tell these many lags apart has at most two frequencies.
_PROBING_ORDERS = ArxOrders(0, (6,), (0,))
_OTHER_GAIN = 0.2
_SPIKE = 10
_LONGEST_SPIKE = 3
_FEWEST_SCORED = 10
# A plant's errors nearly always are, so this is no warning where what is printed allows for it.
_COLOURED = Note(
    "coloured_stderr",
    "The model's errors are coloured (autocorrelated). The standard errors of the gain and the "
    "time constants allow for that, and those of the single coefficients do not.",
    is_warning=False,
)


@dataclass(frozen=True)
class Score:
    """The figure that says most about a model."""

    words: str
    fit: float | None
    error: float | None
    remark: str = ""


def main_score(result: Result) -> Score | None:
    metrics, rows = result.metrics, "held-out rows"
    if any(result.spec.value_of(f"data.{key}") for key in ("validation", "validation_y")):
        rows = "the validation record"
    kinds = {"simulation": "simulating", "tracking": "tracking", "prediction": "predicting"}
    is_unstable = result.facts.get("identify", {}).get("criterion") == "prediction error"
    is_unstable &= result.facts.get("simulation_diverged", False)
    for kind, verb in kinds.items():
        if f"holdout_{kind}_fit" in metrics and not (is_unstable and kind == "simulation"):
            fit, error = (metrics[f"holdout_{kind}_{what}"] for what in ("fit", "error"))
            reach = "" if kind == "simulation" else " one step ahead"
            return Score(f"{verb} {rows}{reach}", fit, error)
    if "simulation_fit" in metrics and not is_unstable:
        return Score(
            "simulating the fitted rows", metrics["simulation_fit"], None, "; none was held out"
        )
    error, spread = metrics.get("prediction_error"), result.facts.get("output_std")
    if error is None or not spread:
        return None
    return Score(
        "predicting each fitted row from those before it", 100 * (1 - error / spread), error
    )


def fit_of_whole(result: Result, score: Score) -> float | None:
    """Where the held-out output hardly moves, as after a step, its own spread is no yardstick."""
    spread, held_out = result.facts.get("output_std"), result.facts.get("holdout_std")
    if not spread or held_out is None or score.error is None or held_out > spread / 3:
        return None
    return 100 * (1 - score.error / spread)


def add_cautions(result: Result, space: SearchSpace, choice: Choice) -> None:
    """After the run's own notes. Those of `identify` know more, and replace any of their kind."""
    more = [*choice.notes, *_cautions(result, space.log), *_gains(result, space, choice)]
    notes = [note for note in result.notes if note.code not in {one.code for one in more}]
    structure, estimator = result.model.structure, result.model.estimator
    is_plain = estimator.is_least_squares() and not structure.offers
    if structure.u and (is_plain or estimator.predicts_from_memory):
        notes = [_COLOURED if note.code == _COLOURED.code else note for note in notes]
    result.notes = notes + more


def _gains(result: Result, space: SearchSpace, choice: Choice) -> Iterator[Note]:
    """Reasons to doubt them."""
    chosen, model = choice.chosen, result.model
    if not isinstance(chosen, Plant):
        return
    names, inputs = model.structure.u, space.complete_inputs
    if len(tied := space.tied_inputs) > 1:
        first, *others = (f"'{names[i]}'" for i in tied)
        moves = np.cov(inputs[:, tied].T)[0] / inputs[:, tied[0]].var(ddof=1)
        total = number(moves @ np.array([*model.gain.values()])[tied], 3)
        what = (
            "sum of their gains"
            if np.allclose(moves, 1, 1e-3)
            else f"gain for {first} when they do"
        )
        for index in tied:
            result.facts["arx"]["static_gain_stderr"][index] = None
        yield Note(
            "collinear",
            f"The inputs {first} and {listed(others, 8)} move together, so only the {what} is "
            f"determined: {total}. Each gain by itself is arbitrary. Record data in which each "
            "input moves on its own.",
        )
        return
    rivals = (one for one in choice.others if isinstance(one, Plant))
    for rival in (one for one in rivals if one.error <= (1 + ABOUT_AS_GOOD) * chosen.error):
        if rival.wobble < _OTHER_GAIN / 2 and _OTHER_GAIN < chosen.disagreement(rival) < math.inf:
            pairs = (one.dynamics.gains_in(model.sample_time) for one in (model, rival.fit))
            own, other = (", ".join(number(gain, 3) for gain in gains) for gains in pairs)
            yield Note(
                "other_gain",
                f"Another model scores about as well or better, and has another gain: {other} "
                f"against this model's {own}. A step test would tell which is nearer.",
            )
            return


def _cautions(result: Result, log: MeasuredColumns) -> Iterator[Note]:
    yield from _poor_fit(result, log)
    held_out = result.paired_errors.get("holdout_prediction_error")
    if held_out is not None and (scored := int((~np.isnan(held_out)).sum())) < _FEWEST_SCORED:
        yield Note(
            "few_rows",
            f"The fit was measured on only {counted(scored, 'row')}, so it says little about the "
            "model. Hold out more rows, or give a longer validation record.",
        )
    inputs = result.model.structure.u
    for name in inputs:
        if not log.at_rest and not excites(log.columns[name][: log.fitted, None], _PROBING_ORDERS):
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
            "Either the plant integrates its input (data.integrator=true), or the output drifts.",
        )
    is_tied = any(note.code == "collinear" for note in result.notes)
    if len(inputs) > 1 and not is_tied and (step := StepResponse.of(result.diagnostics)):
        for column in np.flatnonzero((abs(step.response) <= 4 * step.response_stderr).all(axis=0)):
            message = f"The input '{inputs[column]}' has no clear effect on the output."
            yield Note("idle_input", f"{message} Its delay means nothing; try without it.")


def _poor_fit(result: Result, log: MeasuredColumns) -> Iterator[Note]:
    score = main_score(result)
    if score is None or max(score.fit or 0, fit_of_whole(result, score) or 0) >= POOR_FIT:
        return
    causes = "The output may be mostly noise, or depend on a column that is not in the model."
    if result.model.structure.u:
        causes = (
            "Another input or a disturbance may drive the output, the plant may have changed, the "
            "input may vary too little, or the delay may be too long for the search."
        )
    structure = result.model.structure
    count, share = _spikes(log.columns[structure.y][: log.fitted], result.errors, structure.na)
    if share > 0.5 and count < log.fitted / 20:
        causes = (
            f"Spikes in {counted(count, 'fitted row')} make up {share:.0%} of the squared error. "
            "If they are bad readings, leave those cells blank."
        )
    fit = "diverges" if score.fit is None else f"has a fit of only {score.fit:.0f}%"
    yield Note("poor_fit", f"Nothing fits well: the best model {fit} in {score.words}. {causes}")


def _spikes(y: np.ndarray, errors: np.ndarray, lags: int) -> tuple[int, float]:
    """How many readings leave their neighbours and return, and their share of the squared errors.

    A large error alone is no spike: a model also misses steps, and ranges that it does not suit.
    """
    import pandas as pd

    squares = errors[-len(y) :]
    if np.isnan(squares).all() or not (total := np.nansum(squares)):
        return 0, 0.0
    around = pd.Series(y).rolling(2 * _LONGEST_SPIKE + 1, center=True, min_periods=1).median()
    is_large = squares > _SPIKE**2 * np.nanmedian(squares)
    is_spike = is_large & (abs(y - around.to_numpy()) > np.sqrt(squares) / 2)
    # As a lag, a spike spoils the next predictions too.
    is_spoilt = np.convolve(is_spike, np.ones(lags + 1))[: len(y)] > 0
    return int(is_spike.sum()), float(squares[is_large & is_spoilt].sum() / total)
