"""A fitted model in a few lines: its equation, its fit, its gain and its time constants."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from rlslab import text
from rlslab.ranking import naming
from rlslab.ranking.baseline import baseline_of
from rlslab.result import Result

_STRUCTURES = {"oe": "output error", "armax": "ARMAX", "bj": "Box–Jenkins"}


@dataclass(frozen=True)
class Score:
    """The figure that says most about a model."""

    words: str
    fit: float | None
    error: float | None


def main_score(result: Result) -> Score | None:
    metrics, rows = result.metrics, "held-out rows"
    if any(result.spec.value_of(f"data.{key}") for key in ("validation", "validation_y")):
        rows = "the validation record"
    kinds = {"simulation": "simulating", "tracking": "tracking", "prediction": "predicting"}
    for kind, verb in kinds.items():
        if f"holdout_{kind}_fit" in metrics:
            fit, error = (metrics[f"holdout_{kind}_{what}"] for what in ("fit", "error"))
            return Score(f"{verb} {rows}{' one step ahead' * (kind != 'simulation')}", fit, error)
    if "simulation_fit" in metrics:
        return Score(
            "simulating the fitted rows; none was held out", metrics["simulation_fit"], None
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


def described(data: Mapping[str, Any], estimator: str, settings: Mapping[str, Any]) -> str:
    """A model's kind and orders, from the settings of its data and of its estimator."""
    kind = _STRUCTURES.get(settings.get("structure", ""), "") if estimator == "rpem" else ""
    parts = [f"{kind} (rpem)" if kind else estimator]
    parts += [f"lambda={settings['lam']:g}"] if settings.get("lam", 1) < 1 else []
    keys = ("na", "nb", "nk") if data.get("u") else ("na",) * ("na" in data)
    parts += [f"{key}={naming.spelled(data[key])}" for key in keys]
    if data.get("lag_degree", 1) > 1:
        terms = "products" if data["cross_terms"] else "powers"
        parts.append(f"{terms} of the lags up to degree {data['lag_degree']}")
    return ", ".join(parts)


@dataclass(frozen=True)
class ModelSummary:
    """Of a run on measured data that has an `equation` among its facts."""

    result: Result

    @property
    def kind(self) -> str:
        spec = self.result.spec
        kind = described(spec.data_settings, spec.estimator, spec.estimator_settings)
        return f"{kind}; {text.counted(len(self.result.names), 'parameter')}"

    @property
    def lines(self) -> list[tuple[str, str]]:
        """Headings, each with its value."""
        return [("model", self.kind), *self._fit(), *self.dynamics(), *self._forecasts()]

    @property
    def runners_up(self) -> list[tuple[str, int, float | None]]:
        """Each one's description, its number of parameters, and its error over the chosen one's."""
        return [
            (one["model"], one["parameters"], one["error_ratio"])
            for one in self.result.facts.get("identify", {}).get("runners_up", ())
        ]

    def dynamics(self) -> Iterator[tuple[str, str]]:
        arx = self.result.facts.get("arx", {})
        where = ", in the middle of the range" * arx.get("is_linearised", False)
        gains = zip(
            *(arx.get(k, ()) for k in ("inputs", "static_gain", "static_gain_stderr")), strict=False
        )
        for name, gain, error in gains:
            yield "gain", f"{text.with_errors([gain], [error])} per unit of {name}{where}"
        if arx.get("inputs") and (times := arx.get("time_constants")):
            step = arx.get("sample_time")
            seconds = " s" * self._counts_seconds
            unit = f"{seconds} (a row is {step:.6g}{seconds})".strip() if step else "rows"
            values = text.with_errors(times, arx.get("time_constants_stderr"))
            yield f"time constant{'s' * (len(times) > 1)}", f"{values} {unit}{where}"

    @property
    def _counts_seconds(self) -> bool:
        """Dates give seconds. Numbers, and a stated sample time, have a unit of the user's."""
        times, stated = (
            self.result.curves.get("time"),
            self.result.spec.value_of("data.sample_time"),
        )
        return times is not None and times.dtype.kind == "M" and not stated

    def as_text(self) -> str:
        lines = [self.result.facts["equation"], *(f"  {k:<16}{v}" for k, v in self.lines)]
        return "\n".join(
            lines + [f"Warning: {n.message}" for n in self.result.notes if n.is_warning]
        )

    def _forecasts(self) -> Iterator[tuple[str, str]]:
        metrics, level = self.result.metrics, self.result.spec.interval
        held_out = (f"holdout_{kind}_error" for kind in ("tracking", "prediction"))
        metric = next((name for name in held_out if name in metrics), "prediction_error")
        if baseline := baseline_of([self.result], metric):
            yield "baseline", baseline.sentence
        if level and (coverage := metrics.get("interval_coverage")) is not None:
            width = text.number(metrics["interval_width"], 4)
            held = f"{100 * level:g}% intervals held {coverage:.1%} of the fitted rows"
            yield "intervals", f"{held}, with a mean width of {width}"

    def _fit(self) -> Iterator[tuple[str, str]]:
        if (score := main_score(self.result)) is None:
            return
        error = "" if score.error is None else f" (RMS error {text.number(score.error, 4)})"
        if (whole := fit_of_whole(self.result, score)) is not None:
            yield "fit", f"{whole:.1f}% of the fitted rows' spread, in {score.words}{error}"
        else:
            fit = (
                "none"
                if score.fit is None
                else f"{score.fit:.1f}%"
                if score.fit > -1e4
                else text.number(score.fit) + "%"
            )
            yield "fit", f"{fit} in {score.words}{error}"
