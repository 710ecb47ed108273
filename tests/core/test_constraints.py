"""Bounds, linear constraints and derived quantities, against SciPy and explicit formulas."""

import itertools

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import null_space
from scipy.optimize import Bounds, lsq_linear

import rlslab
from rlslab import LS, RLS, WRLS, InputError, Kalman, RecursiveRegressor, Window
from rlslab.runtime.backends.translated import compiling_from
from rlslab.settings import numbers

inf = np.inf
D, Y = pd.DataFrame({"const": 1.0, "s": np.arange(5.0)}), [1, 3, 2, 5, 4]
RNG = np.random.default_rng(5)
X = RNG.standard_normal((80, 4)) @ (np.eye(4) + 0.6)
y = X @ [1, -0.1, 0.5, 0.1] + RNG.standard_normal(80)
FRAME = pd.DataFrame(X, columns=list("abcd"))
BOX = [(0, 0.9), (0, inf), (-inf, 0.5), (-0.2, 0.2)]
TEXTS = ["a + b + c + d == 1.4", "c <= 0.5*a", "b >= 0", "b - d >= -0.1"]
# The same as rows of G·θ ≤ h, of which the first is an equality.
G = np.array([[1, 1, 1, 1], [-0.5, 0, 1, 0], [0, -1, 0, 0], [0, -1, 0, 1]])
H = np.array([1.4, 0, 0, 0.1])


class Textbook(rlslab.Estimator):
    lam = rlslab.forgetting()
    p0 = rlslab.prior_covariance()

    def step(self, state, x, y):
        Px = state.P @ x
        state.theta += Px * ((y - x @ state.theta) / (self.lam + x @ Px))
        state.P = (state.P - np.outer(Px, Px) / (self.lam + x @ Px)) / self.lam


def quadratic_program(information, centre):
    """The best feasible solution over every choice of active rows."""
    feasible = []
    for chosen in itertools.product([True], *[[False, True]] * 3):
        A, k = G[list(chosen)], sum(chosen)
        system = np.block([[information, A.T], [A, np.zeros((k, k))]])
        theta = np.linalg.solve(system, np.append(information @ centre, H[list(chosen)]))[:4]
        if (G @ theta <= H + 1e-10).all():
            feasible.append(theta)
    return min(feasible, key=lambda theta: (theta - centre) @ information @ (theta - centre))


def test_cases_67_to_69():
    bounded = RLS(p0=inf, bounds={"s": (None, 0.5)})
    assert_allclose(bounded.run(D, Y).theta[-1], [2, 0.5])
    found = RLS(p0=inf, constraints=["const + s == 2"]).run(D, Y).theta[-1]
    assert_allclose(found, [1.133333, 0.866667], atol=1e-6)
    free = RLS(p0=inf)
    derived = free.run(D, Y, derive={"ratio": "s/const"}).derived
    assert list(derived) == ["ratio", "stderr_ratio"]
    assert_allclose(derived.iloc[-1], [0.571429, 0.566671], atol=1e-6)
    assert_allclose(free.coefficients(derive={"ratio": "s/const"}).iloc[2, :2], derived.iloc[-1])


def test_case_74():
    frame = D.assign(shift=pd.Categorical([1, 2, 3, 1, 2]))
    other = pl.DataFrame({"shift": list("ababa")}, schema={"shift": pl.Categorical})
    fitted, regressor = RLS(), RecursiveRegressor().fit(frame.astype(float), Y)
    fitted.run(frame.astype(float), Y)
    for x in (frame, frame["shift"], frame["shift"].array, dict(frame), other):
        for call in (RLS().run, RLS().smooth, RLS().update, RecursiveRegressor().fit):
            with pytest.raises(InputError, match=r"categorical.*dummies.*C\(…\)"):
                call(x, Y)
    for call in (fitted.predict, regressor.predict):
        with pytest.raises(InputError, match=r"\['shift'\] is categorical"):
            call(frame)


@pytest.mark.parametrize(
    "estimator",
    [
        RLS(lam=0.95, p0=inf),
        RLS(lam=0.95, p0=inf, form="ud"),
        RLS(lam=0.95, p0=1e10),
        LS(lam=0.95, p0=inf, refit_every=1),
        Window(window=12, p0=inf),
    ],
    ids=repr,
)
def test_every_row_equals_scipys_bounded_fit(estimator):
    trace = estimator.replace(bounds=BOX).run(X, y)
    low, high = np.transpose(BOX)
    assert ((low <= trace.theta) & (trace.theta <= high)).all()
    assert_allclose(trace.innovation[1:], y[1:] - (X[1:] * trace.theta[:-1]).sum(1), atol=1e-12)
    for t, theta in enumerate(trace.theta):
        ages = np.arange(t, -1, -1)
        roots = 1.0 * (ages < 12) if estimator.name == "window" else 0.95 ** (ages / 2)
        x, b = X[: t + 1] * roots[:, None], y[: t + 1] * roots
        best = lsq_linear(x, b, (low, high), "bvls", tol=1e-14).x
        # Before there are four rows, only the fit is unique.
        assert_allclose(x @ theta, x @ best, atol=1e-8)


@pytest.mark.parametrize("seed", range(12))
def test_awkward_problems(seed):
    """Many parameters, columns of very different sizes, one that repeats, and a long gap."""
    rng = np.random.default_rng(seed)
    n, times = 20, np.arange(70) + 1e6 * (np.arange(70) >= 45)
    sizes = 10.0 ** rng.integers(-5, 6, n)
    x = rng.standard_normal((70, n))
    x[:, 3], x[:30, 7] = x[:, 2], 0
    b = x @ rng.standard_normal(n) + rng.standard_normal(70)
    estimator = RLS(p0=inf, half_life=50, bounds=np.column_stack([-0.3 / sizes, 0.8 / sizes]))
    for t, theta in enumerate(estimator.run(x * sizes, b, times=times).theta * sizes):
        roots = 0.5 ** ((times[t] - times[: t + 1]) / 100)
        own, target = x[: t + 1] * roots[:, None], b[: t + 1] * roots
        best = lsq_linear(own, target, (-0.3, 0.8), "bvls", tol=1e-14, max_iter=999).x
        assert_allclose(theta, theta.clip(-0.3, 0.8), rtol=1e-15)
        assert np.sum((own @ theta - target) ** 2) <= np.sum((own @ best - target) ** 2) + 1e-10


@pytest.mark.parametrize(
    "estimator",
    [WRLS(lam=0.9, p0=10), LS(p0=10, refit_every=1), Kalman(q=0.01, p0=10), Textbook(lam=0.9)],
    ids=repr,
)
def test_every_row_solves_the_quadratic_program(estimator):
    free, held = estimator.replace(), estimator.replace(constraints=TEXTS)
    trace = held.replace().run(FRAME, y)
    held.name_regressors(list("abcd"))
    for t in range(80):
        free.update(X[t], y[t])
        assert_allclose(held.update(X[t], y[t]), trace.innovation[t], atol=1e-10)
        expected = quadratic_program(np.linalg.inv(free.P), free.theta)
        assert_allclose([trace.theta[t], held.theta], [expected] * 2, atol=1e-8)
    assert_allclose(held.predict(X), X @ expected)


def test_a_compiled_plugin_agrees_with_python():
    estimator, options = Textbook(lam=0.99, bounds=BOX), {"every": 7, "derive": {"k": "a/c"}}
    expected = estimator.replace().run(FRAME, y, **options).to_frame()
    with compiling_from(0):
        pd.testing.assert_frame_equal(estimator.run(FRAME, y, **options).to_frame(), expected)


@pytest.mark.parametrize("lam", [1.0, 0.97])
@pytest.mark.parametrize("estimator", [RLS(p0=inf), RLS(p0=1e12), LS(p0=inf)], ids=repr)
def test_standard_errors_are_those_of_the_smaller_model(estimator, lam):
    estimator = estimator.replace(lam=lam, bounds={"b": (0.5, 2)}, constraints=["a + c + d == 1"])
    trace = estimator.run(FRAME, y, stderr=True)
    assert [str(active) for active in estimator.active_constraints] == [
        "b >= 0.5",
        "a + c + d == 1",
    ]
    Z, w = null_space([[0, 1, 0, 0], [1, 0, 1, 1]]), lam ** np.arange(79, -1, -1)
    x, P = X @ Z, np.linalg.inv((X @ Z).T * w @ X @ Z)
    sigma2 = w @ (y - X @ estimator.theta) ** 2 / (w.sum() - 2 * (w @ w) / w.sum())
    C = sigma2 * Z @ P @ (x.T * w**2 @ x) @ P @ Z.T
    table = estimator.coefficients(derive={"f": "a*b - c", "twice": "2*b", "sum": "a + c + d"})
    slope = np.array([0.5, 0, -1, 0])
    expected = np.sqrt([C[0, 0], np.nan, C[2, 2], C[3, 3], slope @ C @ slope, np.nan, 0])
    assert_allclose(table["stderr"], expected, rtol=1e-7)
    assert list(table.index[table["at_bound"]]) == ["b", "f", "twice"]
    assert "at bound" in repr(trace).splitlines()[3]
    assert "Active constraints: b >= 0.5" in repr(trace)


@pytest.mark.parametrize("estimator", [RLS(p0=inf), LS(p0=inf), Window(p0=inf)], ids=repr)
def test_a_constraint_can_settle_what_the_data_cannot(estimator):
    frame = pd.DataFrame({"const": 1.0, "day": 1.0 * (X[:, 0] > 0), "night": 1.0 * (X[:, 0] <= 0)})
    held, coded = estimator.replace(constraints="day + night == 0"), RLS(p0=inf)
    held.run(frame, y)
    coded.run(np.column_stack([frame.const, frame.day - frame.night]), y)
    assert_allclose([held.theta[:2], held.stderr[:2]], [coded.theta, coded.stderr], rtol=1e-8)


@pytest.mark.parametrize(
    "estimator",
    [
        RLS(lam=0.95),
        RLS(lam=0.95, p0=inf),
        LS(lam=0.95, refit_every=1),
        Window(window=30),
        Kalman(q=0.01),
        rlslab.IVRLS(lam=0.95),
        rlslab.IVRLS(lam=0.95, p0=inf),
    ],
    ids=repr,
)
def test_derived_errors_use_the_whole_covariance(estimator):
    # In other coordinates, a + b is a parameter of its own.
    change, z = np.eye(4) - np.eye(4, k=1) * [0, 1, 0, 0], X + 0.3 * X[::-1]
    extra = {"instruments": z} if estimator.name == "ivrls" else {}
    moved = {
        key: np.linalg.solve(change, np.linalg.inv(change).T) * estimator.settings[key]
        for key in ("p0", "q")
        if estimator.settings.get(key, inf) < inf
    }
    other = {"instruments": z @ change} if extra else {}
    expected = estimator.replace(**moved).run(X @ change, y, stderr=True, **other)
    found = estimator.replace().run(FRAME, y, derive={"sum": "a + b"}, **extra).derived
    assert_allclose(found[9:].T, [expected.theta[9:, 0], expected.stderr[9:, 0]], rtol=1e-6)


def test_derived_values_and_the_sample_time():
    derive, dates = {"tau": "-dt/log(a)"}, pd.date_range("2024", periods=80, freq="100ms")
    rows = RLS().run(FRAME, y, derive=derive)
    with np.errstate(invalid="ignore"):
        assert_allclose(rows.derived["tau"], -1 / np.log(rows.theta[:, 0]))
    assert_allclose(RLS().run(FRAME, y, derive=derive, dt=0.1).derived, rows.derived / 10)
    timed = RLS(half_life="1000D")
    assert_allclose(
        timed.run(FRAME, y, times=dates, derive=derive).derived[9:],
        rows.derived[9:] / 10,
        rtol=1e-4,
    )
    assert_allclose(
        timed.coefficients(derive=derive).iloc[-1, 0], rows.derived.iloc[-1, 0] / 10, rtol=1e-4
    )
    assert rlslab.NLMS().run(FRAME, y, derive=derive).derived["stderr_tau"].isna().all()
    with pytest.warns(rlslab.ResultWarning, match="no value for bad"):
        timed.coefficients(derive={"bad": "log(-a)"})


def test_groups_intervals_and_files(tmp_path):
    estimator, options = RLS(lam=0.95, bounds=BOX), {"interval": 0.9, "derive": {"k": "a/c"}}
    for own in (options, {}):
        alone = estimator.replace().run(FRAME[1::2], y[1::2], **own)
        grouped = estimator.run_groups(FRAME, y, np.arange(80) % 2, **own)
        pd.testing.assert_frame_equal(grouped.group(1).to_frame(), alone.to_frame())
    whole = estimator.replace().run(FRAME, y, interval=0.9)
    assert_allclose((whole.low[9:] + whole.high[9:]) / 2, (y - whole.innovation)[9:])
    estimator.run(FRAME[:30], y[:30])
    estimator.save(tmp_path / "saved")
    assert_array_equal(rlslab.load(tmp_path / "saved").run(X[30:], y[30:]).theta, whole.theta[30:])


def test_smoothing_without_drift_is_the_last_fit():
    for estimator in (RLS(p0=inf, bounds=BOX), Kalman(p0=inf, bounds=BOX)):
        last = estimator.run(FRAME, y, derive={"k": "a*c"})
        smoothed = estimator.smooth(FRAME, y, derive={"k": "a*c"})
        assert_allclose(smoothed.theta, last.theta[[-1] * 80], atol=1e-10)
    assert_allclose(smoothed.stderr[0], estimator.stderr)
    assert_allclose(smoothed.derived.iloc[0], last.derived.iloc[-1])


def test_monte_carlo_trials():
    spec = rlslab.RunSpec("rls", "static", {"bounds": {"theta1": [5, 6]}}, {}, 100, 3)
    assert rlslab.run(spec, quiet=True).theta[0] == 5


def test_the_regressor_leaves_its_intercept_free():
    centred = X - X.mean(axis=0)
    expected = lsq_linear(centred, y - y.mean(), (0, inf), "bvls").x
    for bounds in ((0, None), Bounds(0, inf), dict.fromkeys("abcd", (0, None))):
        regressor = RecursiveRegressor().set_params(estimator__bounds=bounds).fit(FRAME, y - 9)
        assert_allclose(regressor.coef_, expected, atol=1e-10)
    with pytest.raises(InputError, match="bounds is now None"):
        regressor.set_params(estimator__bounds=None).partial_fit(FRAME, y)


def test_unset_settings_leave_no_trace():
    assert list(RLS(bounds=None, constraints=[]).settings) == ["theta0", "lam", "p0", "form"]
    estimator = RLS()
    estimator.run(D, Y)
    assert list(estimator.coefficients()) == ["estimate", "stderr", "low", "high"]
    assert estimator.active_constraints == ()


def test_a_plugins_own_names_keep_their_meaning():
    class Declared(Textbook):
        bounds = numbers([0, 0.1], "its own")
        half_life = duration = 3

    class Assigned(Textbook):
        def __init__(self, bounds=(0, 0.1), **settings):
            super().__init__(**settings)
            self.bounds, self.constraints = bounds, "its own"

    class Mixin:
        bounds, half_life = (0, 0.1), 3

    class Mixed(RLS, Mixin):
        pass

    for plugin in (Declared(), Assigned(), Mixed()):
        assert list(plugin.bounds) == [0, 0.1]
        assert_allclose(plugin.run(X, y).theta, RLS().run(X, y).theta, atol=1e-7)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bounds": {"s": (2, 1)}}, "lower limit first"),
        ({"bounds": {"s": 1}}, "a pair"),
        ({"bounds": ([0, 0], [1, 1])}, r"Bounds\(lows, highs\)"),
        ({"bounds": {"ss": (0, 1)}}, "Did you mean 's'"),
        ({"bounds": [(0, 1)] * 3}, "3 pairs, but there are 2"),
        ({"constraints": ["s*const <= 1"]}, "not linear"),
        ({"constraints": ["s + const == 1", "s + const == 2"]}, "cannot all hold"),
        ({"constraints": ["s + const >= 3"], "bounds": (0, 1)}, "cannot all hold"),
        ({"constraints": ["s >= 1", "s <= 0.999999"]}, "s >= 1.* s <= 0.999999 cannot"),
        ({"bounds": {"s": (1, 2)}, "p0": [1, 0]}, "its p0 is 0"),
        ({"bounds": (0, 1), "theta0": 1j}, "need real data"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(InputError, match=message):
        RLS(**settings).run(D, Y)


@pytest.mark.parametrize("name", ["nlms", "auto", "ivrls", "els", "rpem"])
def test_others_refuse_by_name(name):
    with pytest.raises(InputError, match=f"{name} has no setting 'bounds'.* rls"):
        rlslab.make_estimator(name, bounds=(0, 1))


@pytest.mark.parametrize("name", ["auto", "window", "kalman"])
def test_a_derived_copy_of_a_parameter_has_its_standard_error(name):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((80, 2))
    estimator = rlslab.make_estimator(name)
    trace = estimator.run(
        x, x @ [1, 2] + rng.standard_normal(80), stderr=True, derive={"k": "theta2"}
    )
    assert_allclose(trace.derived["stderr_k"][20:], trace.stderr[20:, 1])
    assert_allclose(estimator.coefficients(derive={"k": "theta2"}).stderr["k"], estimator.stderr[1])
