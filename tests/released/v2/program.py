"""A program written against commit be94f71. It uses every Python name in that manual.

The program of the first release covers the names that were there already.
"""

import importlib
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal

import rlslab
from rlslab import runner
from rlslab.analysis.residuals import BandTest, Whiteness
from rlslab.data.arrays import Arrays
from rlslab.data.arx import Arx
from rlslab.data.drifting import Drifting
from rlslab.data.file import File
from rlslab.data.nile import Nile
from rlslab.data.published import Published
from rlslab.data.static import Static
from rlslab.report import build_report
from rlslab.report.ranking import rank
from rlslab.report.table import results_frame
from rlslab.result import RunSpec
from rlslab.runtime.grouped_trace import GroupedTrace
from rlslab.settings import Setting, choice, flag, integer, number, numbers, shown_in_editors
from rlslab.streaming.output import Estimate
from rlslab.testing import assert_contract, check_plugin
from rlslab.tracking import StoreWarning
from rlslab.tracking.provenance import provenance_of
from rlslab.tracking.record import Record, Sweep


def has(item, names):
    for name in names.split():
        getattr(item, name)
    return item


has(
    rlslab,
    """ArxOrders Auto Comparison Directional DivergenceError DivergenceWarning ELS Estimator IVRLS
    InputError Kalman LS Measured Model NLMS RLS RPEM Recording RecursiveRegressor Resetting Result
    RlslabError Robust RunSpec Samples Simulation Trace UncompiledWarning Variable WRLS Window
    WindupWarning compare cusum cusum_squares forgetting from_arrays from_frame identify load
    load_comparison load_model load_plugin_file load_results make_data make_estimator
    prior_covariance recursive_residuals register reproduce run run_study settings stream whiteness
    __version__""",
)
has(importlib.import_module("rlslab.runner"), "prepare run")
assert issubclass(StoreWarning, Warning) and issubclass(rlslab.DivergenceWarning, Warning)
assert all(map(callable, (choice, flag, integer, numbers)))

rng = np.random.default_rng(0)
X = np.column_stack([np.ones(400), rng.standard_normal(400)])
y = X @ [1, 2] + 0.1 * rng.standard_normal(400)
volts = rng.choice([2.0, 4.0], 60).repeat(10)
speed = signal.lfilter([0, 0, 2], [1, -0.9], volts) + 0.2 * rng.standard_normal(600)
log = pd.DataFrame({"t": 0.05 * np.arange(600), "volts": volts, "speed": speed})
log.to_csv("log.csv", index=False)

# Estimators
estimator = rlslab.RLS(p0={"one": np.inf, "s": 100}, theta0={"s": 0, "one": 0})
estimator.name_regressors(["one", "s"])
trace = estimator.run(X, y, interval=0.95, stderr=True, details=True, every=1)
has(trace, "theta trace_p innovation step signals names index stderr gain_norm")
has(trace, "innovation_variance recursive_residual")
assert np.mean((trace.low <= y) & (y <= trace.high)) > 0.9 and trace.plot().axes
low, high = estimator.predict_interval([1, 1], level=0.8)
assert low < estimator.predict({"s": 1, "one": 1}) < high
assert estimator.coefficients(level=0.9).shape[0] == 2 and estimator.settings["p0"]["s"] == 100
has(estimator, "theta P gain stderr steps names attachments revision recent_errors accepts name")
smoothed = rlslab.Kalman(q=1e-6, p0=np.inf).smooth(X, y, noise_cov=0.01, stderr=True)
assert np.allclose(smoothed.theta[0], [1, 2], atol=0.1) and smoothed.stderr.shape == (400, 2)
auto = rlslab.Auto()
assert "effective_lambda" in auto.run(X, y).signals and auto.drift.shape == (2,)
rlslab.RPEM(structure="oe", na=1, nc=0, nd=0, passes=1)
rlslab.IVRLS(na=1, nb=1)

groups = rlslab.RLS().run_groups(X, y, ["a", "b"] * 200, details=True, stderr=True, interval=0.9)
assert isinstance(groups, GroupedTrace) and list(groups.labels) == ["a", "b"]
assert groups.diverged == {} and groups.group("a").step[-1] == groups.step[-1] == 200
assert groups.to_frame().columns[0] == "group"

w = rlslab.recursive_residuals(X, y)
assert isinstance(rlslab.cusum(w), BandTest) and isinstance(rlslab.whiteness(w), Whiteness)
regressor = rlslab.RecursiveRegressor(rlslab.RLS()).set_params(estimator__lam=0.99)
assert regressor.fit(X[:, 1:], y, sample_weight=np.ones(400)).score(X[:, 1:], y) > 0.99

# Data
for plugin, name in {Arrays: "arrays", Arx: "arx", Drifting: "drifting", File: "file"}.items():
    assert plugin.name == name
assert isinstance(rlslab.make_data("static", n=2), Static)
assert issubclass(Nile, rlslab.Measured) and issubclass(Published, rlslab.Measured)
samples = Arx(noise=0.1).trial(steps=20, seed=0, trial=0)
has(samples, "x y theta instruments weights noise_cov")
data = rlslab.from_frame(log, y="speed", u="volts", x=(), na=1, nb=1, nk=2, holdout=0.3, time="t")
recording = has(data.load(), "samples names output reading warnings holdout times time_name")
assert recording.arx == rlslab.ArxOrders(1, (1,), (2,)) and recording.sample_time == 0.05
arrays = rlslab.from_arrays(X, y, weights=np.ones(400), theta=[1, 2], holdout=0.1)

# Runs and comparisons
seen = []
spec = rlslab.RunSpec(rlslab.IVRLS(lam=0.99), data, interval=0.9, smooth=False)
result = rlslab.run(spec, threads=1, progress=lambda *_: None, on_rows=seen.append, remedies=False)
has(result, "spec status names theta stderr truth metrics curves diagnostics facts notes model")
has(result, "steps trials measured error errors seconds_per_sample")
has(spec, "estimator data estimator_settings data_settings steps trials seed revision")
assert seen and result.status == "finished" and len(result.coefficients()) == 3
assert result.plot("innovations").axes and "holdout_simulation_fit" in result.metrics
assert abs(result.facts["arx"]["static_gain"][0] - 20) < 1 and result.facts["arx"]["poles"]
assert isinstance(result.facts, dict) and isinstance(result.diagnostics, dict)
assert isinstance(result.curves, dict) and result.curves["theta"].shape[1] == 3
assert all(isinstance(note.message, str) for note in result.notes)
assert rlslab.run(RunSpec("wrls", arrays)).metrics["param_error"] < 0.1

options = {"steps": 200, "trials": 3, "seed": 1, "fresh": True, "threads": 1, "progress": False}
found = rlslab.compare(
    {"plain": "rls", "walk": rlslab.Kalman(q=1e-4)},
    "drifting",
    {"lambda": [0.95, 1]},
    rank_by="prediction_error",
    tracking="outputs",
    **options,
)
assert isinstance(found, rlslab.Comparison) and isinstance(found.best, rlslab.Result)
assert list(found.table)[:4] == ["label", "rank", "score", "ratio"] and len(found.results) == 4
assert found.verdict and found.recommended and found.plot().axes and found.plot("error").axes
found.report("compared")
again = rlslab.reproduce("compared", tolerance=1e-6, progress=False, on_finding=print)
assert again and again.findings == []
assert len(rlslab.load_comparison("outputs").results) == 4
assert len(rlslab.load_results("outputs", sweep="last")) == 4
tuned = rlslab.compare("rls", "drifting", {"lambda": "best"}, **options)
assert len(tuned.searches[0].curve()) > 1
assert rlslab.compare("rls", data, interval=0.9, smooth=True).recommended.model
assert rlslab.run_study("iv_bias", trials=2, steps=200, progress=False).verdict

jobs = [runner.prepare(RunSpec(name, "arx", trials=3)) for name in ("rls", "ivrls")]
records = [Record(runner.run(job), provenance=provenance_of(job)) for job in jobs]
assert rank(records)[0].verdict and len(results_frame(records)) == 2
build_report(Sweep(records, question="Do instruments help?"), Path("instruments"))

# Models
with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    model = rlslab.identify(
        log, y="speed", u="volts", holdout=0.3, time="t", na=1, interval=0.9, progress=False
    )
assert isinstance(model, rlslab.Model) and model.result.metrics["holdout_simulation_fit"] > 90
assert "runners_up" in model.result.facts["identify"] and model.report("identified").is_dir()
assert abs(model.gain["volts"] - 20) < 0.5 and abs(model.time_constants[0] - 0.475) < 0.02
assert model.equation.startswith("speed(t) = ") and len(model.poles) == 1
assert model.sample_time == 0.05 and model.rows and model.estimator.stderr.shape == (3,)
assert (model.structure.y, model.structure.u, model.structure.x) == ("speed", ("volts",), ())
assert (model.structure.na, model.structure.nb, model.structure.nk) == (1, (1,), (2,))
has(model.dynamics, "a b nk poles gains time_constants")
assert model.predict(log).shape == model.simulate("log.csv").shape == (600,)
assert len(model.predict_interval(log, level=0.9)) == 2
assert model.to_scipy().dt == model.to_control().dt == 0.05
assert model.update(log[:50], interval=0.9).low is not None
model.save("motor.model")
assert rlslab.load_model("motor.model").equation == model.equation
assert rlslab.run(RunSpec("rls", data)).model.smooth(log).theta.shape == (598, 3)

# Streams
lines = Path("log.csv").read_text().splitlines()
saving = {"state": "rig.state", "save_every": 100, "save_seconds": 5}
*_, last = rlslab.stream(lines, "rls", y="speed", u="volts", na=1, interval=0.9, **saving)
assert isinstance(last, Estimate) and last.row == 600
has(last, "time theta stderr innovation trace_p low high")
assert rlslab.load("rig.state").attachments["stream"]["rows"] == 600


# Plugins
@rlslab.register("released_lms")
@shown_in_editors
class SignLms(rlslab.Estimator):
    """Steps by the sign of the error."""

    compile_step = False
    mu: Setting[float] = number(0.01, "step size", above=0)

    def step(self, state, x, y):
        state.theta = state.theta + self.mu * np.sign(y - x @ state.theta) * x


assert_contract("released_lms", mu=0.02)
assert list(check_plugin("released_lms"))
has(
    rlslab.Estimator,
    """start step skip remarks cautions check accepts takes_blocks takes_complex starts_exactly
    signal compile_step parameter_names prepared_for knows_noise follows_change prior""",
)
