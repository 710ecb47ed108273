"""Records built by hand, so that a test chooses exactly what a report is given."""

import numpy as np

from rlslab.result import Note, Result, RunSpec
from rlslab.tracking.record import Provenance, Record

STEPS = np.linspace(10, 2000, 200).astype(int)


def simulated(error, estimator="rls", data=None, trials=40, noise_seed=0, label=None, **settings):
    """A run whose parameter error is about `error`. Runs share most of each trial's luck."""
    rng = np.random.default_rng([1, noise_seed])
    luck = np.random.default_rng(0).chisquare(4, trials) / 4
    errors = error**2 * luck * rng.uniform(0.8, 1.2, trials)
    truth = np.array([1.0, -0.5, 0.25, 2.0])
    curve = error * np.sqrt(1 + 300 / STEPS) * rng.uniform(0.97, 1.03, 200)
    theta = truth + curve[:, None] * rng.standard_normal((200, 4)) / 2
    result = Result(
        RunSpec(estimator, "static", settings, data or {"noise": 1.0}, trials=trials),
        steps=2000,
        trials=trials,
        names=[f"theta{i}" for i in range(1, 5)],
        theta=theta[-1],
        stderr=np.full(4, error / 2),
        truth=truth,
        errors=errors,
        seconds_per_sample=3e-8 * rng.uniform(1, 2),
    )
    result.metrics |= {"param_error": float(np.sqrt(errors.mean())), "diverged": 0}
    result.metrics |= {"trace_p": error**2, "prediction_error": 1 + error, "nis": 1.01}
    result.curves = {
        "step": STEPS,
        **{f"param_error{end}": curve * k for end, k in (("", 1), ("_low", 0.6), ("_high", 1.4))},
        **{f"trace_p{end}": curve**2 * k for end, k in (("", 1), ("_low", 0.9), ("_high", 1.1))},
        **{name: rng.normal(1, 0.05, 200) for name in ("innovation_var", "nis", "gain_norm")},
        "innovation_mean": rng.normal(0, 0.05, 200),
        "theory_param_error": error * np.sqrt(1 + 300 / STEPS),
        "theta": theta,
        "theta_mean": (theta + 9 * truth) / 10,
        "truth": np.tile(truth, (200, 1)),
    }
    residuals = rng.standard_normal(1000)
    share = np.linspace(0, 1, 1000)
    result.diagnostics = {
        "autocorrelation": rng.normal(0, 0.02, 20),
        "autocorrelation_band": np.array(0.04),
        "cusum_step": np.arange(1, 1001),
        "recursive_residual": residuals,
        "cusum": residuals.cumsum(),
        "cusum_band": 30 + 60 * share,
        "cusum_squares": (residuals**2).cumsum() / (residuals**2).sum(),
        "cusum_squares_low": share - 0.06,
        "cusum_squares_high": share + 0.06,
    }
    result.facts = {"whiteness": {"statistic": 18.0, "p_value": 0.59, "lags": 20}}
    return Record(result, label=label, provenance=Provenance({"numpy": np.__version__}))


def measured(errors, estimator="rls", output="y", file="log.csv", content="0a", **data):
    """A run on a file, with these squared errors for the table's rows."""
    errors = np.asarray(errors, dtype=float)
    spec = RunSpec(estimator, "file", {"lam": 1.0}, {"path": file, "y": output, **data})
    result = Result(spec, measured=True, steps=len(errors), trials=1, errors=errors)
    result.metrics |= {"prediction_error": float(np.sqrt(np.nanmean(errors))), "diverged": 0}
    result.facts = {"output": output}
    return Record(result, provenance=Provenance(data_files={f"/data/{file}": content}))


def diverged(record, trials=1):
    result = record.result
    result.status, result.metrics["diverged"] = "diverged", trials
    result.errors[-trials:] = np.nan
    return record


def failed(spec, error="It cannot run on these data."):
    return Record(Result(spec, status="failed", error=error))


def grid(lambdas, priors, noises=(1.0,)):
    """A sweep whose error is least at λ = 0.99 and grows with the prior's strength."""
    records = []
    for noise in noises:
        for lam in lambdas:
            for p0 in priors:
                error = noise * (0.1 + abs(np.log10(1.001 - lam) + 2) / 10 + 0.1 / p0)
                record = simulated(
                    error, data={"noise": noise}, noise_seed=len(records), lam=float(lam), p0=p0
                )
                record.result.notes = [Note("prior", f"The prior still moves θ by {error:.3f}.")]
                records.append(record)
    return records


HOSTILE = [
    "</script><script>window.ran=1</script>",
    '<a href="x"><b>bold</b></a> &amp;',
    "=1+1",
    "${x} $\\frac{$ %{y}",
    "_a|b*c #1 ~^",
    '"><img src=x onerror=window.ran=1>',
]


def hostile():
    """Runs with markup of every kind wherever a user can put text."""
    records = []
    for i, name in enumerate(HOSTILE):
        record = simulated(0.1 * (i + 1), data={"column": HOSTILE[i % 2]}, label=name, form=name)
        record.scenario, record.result.names = HOSTILE[i % 2], HOSTILE[:4]
        record.result.notes = [Note(name, name)]
        record.result.curves["time"] = np.datetime64("2024-01-01") + STEPS
        record.result.facts |= {"time_name": HOSTILE[1], "reading": name}
        records.append(record)
    return [*records, failed(RunSpec(HOSTILE[2], HOSTILE[0]), HOSTILE[2])]
