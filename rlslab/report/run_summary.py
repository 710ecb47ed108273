"""The wording of one run's summary: its headline, its metrics and its other findings."""

from collections.abc import Iterator, Mapping
from typing import Any

from rlslab import registry
from rlslab.keys import key_of
from rlslab.ranking.naming import spelled
from rlslab.result import Result
from rlslab.text import counted, number, shortened, with_errors

MEANINGS = {
    "param_error": "RMS distance from the true parameters",
    "trace_p": "sum of P's diagonal, a measure of uncertainty",
    "innovation_mean": "mean of the one-step prediction errors",
    "innovation_var": "their variance",
    "innovation_lag1": "their autocorrelation; near 0 for white noise",
    "prediction_error": "their RMS, without the first tenth of the steps",
    "nis": "their variance over the predicted one; ideally 1",
    "diverged": "trials that overflowed, and are left out above",
    "baseline_error": "RMS error of repeating the last value",
    "simulation_fit": "% fit of the output simulated from the inputs",
    "interval_coverage": "share of rows inside their prediction interval",
    "interval_width": "mean width of the prediction intervals",
    "holdout_prediction_error": "RMS one-step error on held-out rows",
    "holdout_tracking_error": "RMS one-step error while learning from them",
    "holdout_simulation_error": "RMS simulation error on held-out rows",
    "holdout_baseline_error": "RMS error of the last value on held-out rows",
    **{
        f"holdout_{kind}_fit": "that error as a fit; 100% is perfect"
        for kind in ("prediction", "tracking", "simulation")
    },
}


def headline(result: Result) -> str:
    spec = result.spec
    estimator = _with_changes("estimator", spec.estimator, spec.estimator_settings)
    if result.measured:
        return f"{estimator} on {result.facts.get('output', spec.data)}"
    size = f"{counted(result.trials, 'trial')} of {counted(result.steps, 'step')}"
    data = _with_changes("data", spec.data, spec.data_settings)
    return f"{estimator} on {data}: {size}, seed {spec.seed}"


def _with_changes(kind: str, name: str, settings: Mapping[str, Any]) -> str:
    """A plugin's name, with λ and the settings that are not at their defaults."""
    declared = registry.find(kind, name).declared()
    changes = [
        f"{key_of(kind, key).rpartition('.')[2]}={shortened(spelled(value), 30)}"
        for key, value in settings.items()
        if key == "lam" or value != declared[key].checked(declared[key].default, key)
    ]
    return f"{name} ({', '.join(changes)})" if changes else name


def metric_rows(result: Result) -> list[tuple[str, str, str]]:
    """The name, the value and the meaning of each metric that applies."""
    return [
        (name, f"{value:.0f}" if name == "diverged" else number(value, 4), MEANINGS.get(name, ""))
        for name, value in result.metrics.items()
        if value is not None and (value or name != "diverged" or not result.measured)
    ]


def fact_rows(facts: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    arx = facts.get("arx", {})
    lists = {
        "poles": [complex(*pole) for pole in arx.get("poles", ())],
        "static gain": arx.get("static_gain"),
        "time constants": arx.get("time_constants"),
    }
    for name, values in lists.items():
        if values:
            errors = arx.get(f"{name.replace(' ', '_')}_stderr")
            in_rows = name == "time constants" and not arx.get("sample_time")
            yield name, with_errors(values, errors) + " rows" * in_rows
    if arx.get("is_linearised"):
        yield "", "These hold in the middle of the fitted range."
    if arx.get("sample_time"):
        yield "sample time", f"{arx['sample_time']:.6g}"
    if "bound" in facts:
        lowest = number(facts["bound"]["param_error"], 4)
        yield "Cramér–Rao bound", f"{lowest}, the lowest param_error for an unbiased estimator"
    theory = facts.get("theory", {})
    for name in ("param_error", "best_lambda"):
        if theory.get(name) is not None:
            yield f"{name} in theory", number(theory[name], 4)
