"""A program written against the first release. It uses every Python name in that manual."""

import copy
from pathlib import Path

import numpy as np
import pandas as pd

import rlslab
import rlslab.data.file
from rlslab import runner
from rlslab.report import build_report
from rlslab.report.ranking import rank
from rlslab.report.table import results_frame
from rlslab.result import RunSpec
from rlslab.settings import choice, flag, integer, number, numbers
from rlslab.testing import assert_contract
from rlslab.tracking.provenance import provenance_of
from rlslab.tracking.record import Record, Sweep

rng = np.random.default_rng(0)
X = np.column_stack([np.ones(400), rng.standard_normal(400)])
y = X @ [1, 2] + 0.1 * rng.standard_normal(400)

# Estimators
for estimator in (
    rlslab.LS(refit_every=50),
    rlslab.RLS(lam=0.99, p0=np.inf, theta0=[0, 0], form="qr"),
    rlslab.WRLS(form="riccati"),
    rlslab.Kalman(q=1e-6, r=0.01, r_scale=1),
    rlslab.Directional(lam=0.95),
    rlslab.Resetting(lam=0.99, p_max=100),
    rlslab.Variable(lam_min=0.8, threshold=2.5),
    rlslab.Window(window=50),
    rlslab.ELS(nc=1),
    rlslab.Robust(threshold=1.345, span=51),
    rlslab.NLMS(mu=0.1, eps=1e-3),
    rlslab.Auto(members=18, longest=3e4),
    rlslab.make_estimator("rls", **{"lambda": 0.99}),
):
    estimator.update(X[0], y[0])
    estimator.run(X[1:], y[1:])
    assert np.allclose(estimator.theta[:2], [1, 2], atol=0.1), estimator
    assert estimator.steps == 400
    assert copy.copy(estimator).predict(X[0]) == estimator.predict(X)[0]
    assert estimator.replace().theta is None or estimator.theta0 != [0.0]

rlslab.IVRLS(source="auxiliary").run(X, y, instruments=X)
rlslab.WRLS().run(X, y, weights=np.ones(400))
rlslab.Kalman().update(X[:2], y[:2], noise_cov=np.eye(2))

estimator = rlslab.RLS(lam=0.99)
frame = pd.DataFrame(X, columns=["one", "s"])
trace = estimator.run(frame, pd.Series(y), every=2, details=True, stderr=True)
assert isinstance(trace, rlslab.Trace) and isinstance(estimator, rlslab.Estimator)
assert estimator.names == ("one", "s")
assert estimator.P.shape == (2, 2) and estimator.gain.shape == estimator.stderr.shape == (2,)
assert trace.theta.shape == trace.stderr.shape == (200, 2) and trace.signals == {}
for series in (trace.innovation, trace.trace_p, trace.step, trace.gain_norm):
    assert series.shape == trace.innovation_variance.shape == trace.recursive_residual.shape
assert list(trace.to_frame())[:2] == ["one", "s"]

estimator.save("model.state", attachments={"rig": 7})
assert rlslab.load("model.state").attachments == {"rig": 7}

# Errors
assert issubclass(rlslab.InputError, (rlslab.RlslabError, ValueError))
assert issubclass(rlslab.WindupWarning, Warning)
try:
    rlslab.RLS().run(X * 1e200, y)
except rlslab.DivergenceError as error:
    assert error.step == 1
else:
    raise AssertionError("it did not diverge")

# Residual tests
w = rlslab.recursive_residuals(X, y)
for test in (rlslab.cusum(w, level=0.01), rlslab.cusum_squares(w, level=0.01)):
    assert not test.crossed
    assert test.rows.shape == test.statistic.shape == test.low.shape == test.high.shape
white = rlslab.whiteness(w, lags=5)
assert white.p_value > 0.01 and white.statistic > 0 and len(white.autocorrelation) == 5

# scikit-learn
model = rlslab.RecursiveRegressor("wrls", lam=0.99, p0=1e4, settings={}, fit_intercept=True)
model.fit(X[:200, 1:], y[:200], weights=np.ones(200)).partial_fit(X[200:, 1:], y[200:])
assert model.score(X[:, 1:], y) > 0.99 and model.estimator_.steps == 400
assert np.allclose([model.intercept_, *model.coef_], [1, 2], atol=0.1)

# Plugins
Path("plugin.py").write_text("import rlslab\n")
rlslab.load_plugin_file("plugin.py")


@rlslab.register("released_rls")
class Textbook(rlslab.Estimator):
    """The textbook recursion, with every hook."""

    accepts = frozenset({"weights"})
    takes_blocks = takes_complex = starts_exactly = False
    signal = "seen"

    lam = rlslab.forgetting()
    p0 = rlslab.prior_covariance()
    scale = number(1.0, "a number", above=0)
    count = integer(1, "an integer")
    switch = flag(False, "a flag")
    word = choice("a", "a choice", ("a", "b"))
    values = numbers([1.0], "a list")

    def check(self):
        if self.count > 5:
            raise rlslab.InputError("count is too large. Lower it.")

    def start(self, n):
        return {**super().start(n), "gain": np.zeros(n), "signal": 0.0}

    def step(self, state, x, y, weights=1.0):
        state.gain = state.P @ x / (self.lam / weights + x @ state.P @ x)
        state.theta = state.theta + state.gain * (y - x @ state.theta)
        state.P = (state.P - np.outer(state.gain, x @ state.P)) / self.lam
        state.signal += 1

    def skip(self, state):
        state.P = state.P / self.lam

    def remarks(self, offers):
        return ["A remark."]

    def cautions(self, x, P):
        return ["A caution."]


@rlslab.register("released_plant")
class Plant(rlslab.Simulation):
    """A moving average of the input."""

    arx = rlslab.ArxOrders(0, (2,), (0,))

    def generate(self, rng, steps):
        u = rng.standard_normal(steps + 1)
        x = np.column_stack([u[1:], u[:-1]])
        noise = 0.1 * rng.standard_normal(steps)
        return rlslab.Samples(x, x @ [1, 2] + noise, np.array([1, 2]), weights=np.ones(steps))


@rlslab.register("released_log")
class Log(rlslab.Measured):
    """The rows above, as measured data."""

    def files(self):
        return [Path("plugin.py")]

    def load(self):
        return rlslab.Recording(rlslab.Samples(X, y), ("one", "s"), "y", "400 rows")


for name in ("released_rls", "released_plant", "released_log"):
    assert_contract(name)
result = rlslab.run(rlslab.RunSpec("released_rls", "released_plant", steps=200, trials=2))
assert {"A remark.", "A caution."} <= {note.message for note in result.notes}
assert rlslab.run(rlslab.RunSpec("rls", "released_log")).names == ["one", "s"]

# Data and experiments
samples = rlslab.make_data("drifting", n=3, motion="jumps").trial(steps=50, seed=0, trial=0)
assert samples.x.shape == samples.theta.shape == (50, 3)
frame.assign(y=y).to_csv("log.csv", index=False)
recording = rlslab.data.file.File(path="log.csv", y="y", u="s", na=2).load()
assert recording.names == ("a1", "a2", "b1", "const")

result = rlslab.run(rlslab.RunSpec("ivrls", "arx", {"lam": 0.99}, {"noise": 0.5}, 1000, 20, 0))
assert isinstance(result, rlslab.Result)
assert abs(result.metrics["param_error"] - 0.10366847) < 1e-6
assert result.theta.shape == result.stderr.shape == result.truth.shape == (4,)
assert "step" in result.curves and "autocorrelation" in result.diagnostics and "arx" in result.facts

jobs = [runner.prepare(RunSpec(name, "arx", trials=5)) for name in ("rls", "ivrls")]
records = [Record(runner.run(job), provenance=provenance_of(job)) for job in jobs]
assert "ivrls" in rank(records)[0].verdict
assert list(results_frame(records)["estimator"]) == ["rls", "ivrls"]
build_report(Sweep(records, question="Do instruments help?"), Path("instruments"))
assert Path("instruments/index.html").is_file()
assert callable(rlslab.load_results) and rlslab.__version__
